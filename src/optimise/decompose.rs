//! Finding the parts of a join. Summing them out, one after another, reduces a path or a star to
//! passes over its relations, and a barbell to two triangles.

use super::shape::Shape;
use crate::formula::{Part, VarSet};

/// The most variables of a core that is searched whole.
const SMALL_CORE: usize = 4;

/// The cheapest part outside `keep` whose removal leaves a smaller join on both sides.
pub fn smallest_part(shape: &Shape, keep: VarSet) -> Option<Part> {
    let (vars, edges) = (shape.vars(), shape.edges());
    let factors = &edges[..shape.factors.len()];
    let is_usable = |part: &Part| {
        // A variable that only a test ties to the part would range over its whole domain.
        let bound =
            part.separator.len() > 1 || part.separator.within(part.vars.neighbours(factors));
        // The search counts a lone variable of a small core in place, which is faster.
        let counted_in_place =
            part.separator.len() > 1 && vars.len() <= SMALL_CORE && !shape.semantics.is_set();
        !part.vars.meets(keep) && (part.vars | part.separator) != vars && bound && !counted_in_place
    };
    let price = |part: &Part| {
        let touching = shape
            .factors
            .iter()
            .zip(factors)
            .filter(|(_, vars)| vars.meets(part.vars));
        (
            part.vars.len(),
            part.separator.len(),
            touching.map(|(factor, _)| factor.rows.tuples).sum::<f64>() as u64,
        )
    };
    let part_of = |vars: VarSet| Part {
        vars,
        separator: vars.neighbours(&edges),
    };
    let is_separated = |part: &Part| {
        part.separator.len() <= 1 || factors.iter().any(|&vars| part.separator.within(vars))
    };
    let lone = vars
        .iter()
        .map(VarSet::single)
        .map(part_of)
        .filter(is_separated);
    // A small core that hangs from one variable goes whole, so that it too is counted in place.
    let with_its_core = |lone: Part| {
        let cuts = lone.separator.iter().map(VarSet::single);
        cuts.filter(|_| lone.separator.len() > 1 && !shape.semantics.is_set())
            .flat_map(|cut| (vars - cut).components(&edges))
            .filter(|&core| lone.vars.within(core) && core.len() < SMALL_CORE)
            .map(part_of)
            .find(is_usable)
            .unwrap_or(lone)
    };
    let cheapest = lone.filter(is_usable).min_by_key(price);
    cheapest.map(with_its_core).or_else(|| {
        let cuts = std::iter::once(VarSet::EMPTY)
            .chain(vars.iter().map(VarSet::single))
            .chain(factors.iter().copied());
        cuts.flat_map(|cut| (vars - cut).components(&edges))
            .map(part_of)
            .filter(is_usable)
            .min_by_key(price)
    })
}
