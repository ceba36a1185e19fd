//! The count, means and central moments of pairs, as a semiring.
//!
//! Sums merge as in Chan, Golub and LeVeque, *Updating Formulae and a Pairwise Algorithm for
//! Computing Sample Variances*, 1979. Raw sums of squares would cancel.

/// Of some pairs `(x, y)`. A table that has only one of the two takes the other to be zero.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Moments {
    pub count: f64,
    pub mean_x: f64,
    pub mean_y: f64,
    /// The sums of the products of the deviations from the means.
    pub xx: f64,
    pub yy: f64,
    pub xy: f64,
}

impl Moments {
    pub const FIELDS: usize = 6;

    /// Those of one pair. An infinite value deviates from itself by NaN.
    #[inline]
    pub fn of_pair(x: f64, y: f64) -> Self {
        let xx = x * 0.0 * x;
        let yy = y * 0.0 * y;
        Self {
            count: 1.0,
            mean_x: x,
            mean_y: y,
            xx,
            yy,
            xy: xx + yy,
        }
    }

    pub fn fields(self) -> [f64; Self::FIELDS] {
        [
            self.count,
            self.mean_x,
            self.mean_y,
            self.xx,
            self.yy,
            self.xy,
        ]
    }

    pub fn of_fields([count, mean_x, mean_y, xx, yy, xy]: [f64; Self::FIELDS]) -> Self {
        Self {
            count,
            mean_x,
            mean_y,
            xx,
            yy,
            xy,
        }
    }

    /// Those of the pairs of both.
    #[inline]
    pub fn union(self, other: Self) -> Self {
        if self.count == 0.0 {
            return other;
        } else if other.count == 0.0 {
            return self;
        }
        let count = self.count + other.count;
        let share = other.count / count;
        let weight = self.count * share;
        let dx = other.mean_x - self.mean_x;
        let dy = other.mean_y - self.mean_y;
        Self {
            count,
            mean_x: self.mean_x + dx * share,
            mean_y: self.mean_y + dy * share,
            xx: self.xx + other.xx + dx * dx * weight,
            yy: self.yy + other.yy + dy * dy * weight,
            xy: self.xy + other.xy + dx * dy * weight,
        }
    }

    /// Those of each pair of one added to each of the other, as a join combines them.
    #[inline]
    pub fn product(self, other: Self) -> Self {
        if self.count == 0.0 || other.count == 0.0 {
            return Self::default();
        }
        let both = |ours: f64, theirs: f64| ours * other.count + theirs * self.count;
        Self {
            count: self.count * other.count,
            mean_x: self.mean_x + other.mean_x,
            mean_y: self.mean_y + other.mean_y,
            xx: both(self.xx, other.xx),
            yy: both(self.yy, other.yy),
            xy: both(self.xy, other.xy),
        }
    }
}
