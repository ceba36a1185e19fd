//! How clustered a tree's points are, from a sample of them.

use super::{Quadtree, Region};

/// A point, and its surroundings.
#[derive(Clone, Debug)]
pub struct Sample {
    pub point: Vec<u32>,
    /// The mean number of points in the occupied cells of side eight around it.
    pub crowding: f32,
    /// Its share of the triangles among those cells, were its densest surroundings evenly filled.
    /// Real ones are not, so this errs low.
    pub triangles: f32,
}

impl Quadtree {
    /// Points at equal distances in Morton order. They are found on first use.
    pub fn samples(&self) -> &[Sample] {
        self.samples.get_or_init(|| {
            let count = (self.points() / 1024).clamp(1, 256);
            let sample = |index: usize| self.sample((2 * index + 1) * self.points() / (2 * count));
            (0..count).filter_map(sample).collect()
        })
    }

    /// The sample at a position in Morton order.
    fn sample(&self, mut position: usize) -> Option<Sample> {
        let (dims, mut sample): (Vec<usize>, _) = ((0..self.grid.arity()).collect(), None);
        let mut densest: f32 = 0.0;
        self.descend_from_root(&Region::default(), &mut |node, depth, origin, _| {
            let points = if sample.is_none() {
                self.points_under(node, depth)
            } else {
                0
            };
            if position >= points {
                position -= points;
                return false;
            }
            let open = self.grid.open_bits(depth).iter();
            let sides = open.map(|&bits| f32::from(bits.saturating_sub(3)).exp2());
            let density = points as f32 / sides.clone().product::<f32>();
            densest = densest.max(density * density * sides.fold(f32::MAX, f32::min));
            let Some(leaf) = self.leaf(node, depth) else {
                return true;
            };
            let mut columns = vec![Vec::new(); dims.len()];
            leaf.decode(origin, &dims, &mut columns);
            let is_new = |&at: &usize| {
                columns
                    .iter()
                    .any(|column| (column[at] ^ column[at - 1]) >= 8)
            };
            let crowding = leaf.len as f32 / (1 + (1..leaf.len).filter(is_new).count()) as f32;
            sample = Some(Sample {
                point: columns.iter().map(|column| column[position]).collect(),
                crowding,
                triangles: densest / crowding.powi(3),
            });
            false
        });
        sample
    }
}
