use super::*;
use crate::kernel::decode;
use crate::quadtree::{Quadtree, Region};

#[test]
fn probes_match_a_plain_filter_on_every_level() {
    let mut rng = fastrand::Rng::with_seed(1);
    for len in (0..70).chain([500, 501]) {
        let size = rng.u32(1..5000);
        let marks = BitSet::from_flags((0..size).map(|_| rng.bool()), |flag| flag);
        let mut values: Vec<u32> = (0..len).map(|_| rng.u32(..size)).collect();
        values.sort_unstable();
        values.extend([size, size + 200, u32::MAX].into_iter().take(len % 4));
        let kept: Vec<u32> = values.iter().copied().filter(|&value| marks.contains(value)).collect();
        let tier = Tier { starts: vec![0, 0, values.len() as u32], values: values.clone() };
        for simd in Simd::available() {
            let (mut found, mut positions, mut counts) = (vec![9], Vec::new(), [7; 2]);
            simd.keep_marked(&values, &marks, &mut found);
            simd.find_marked(&values, &marks, &mut positions);
            assert_eq!(found[1..], kept, "{simd:?}");
            assert!(positions.iter().map(|&position| values[position as usize]).eq(kept.iter().copied()));
            assert_eq!(simd.count_marked(&values, &marks), kept.len());
            assert_eq!(simd.count_rows(&tier, &[1, 0], &marks, 1000, &mut counts), (values.len(), false));
            assert_eq!(counts, [kept.len() as u64, 0]);
        }
    }
}

#[test]
fn leaves_decode_alike_on_every_level() {
    let mut rng = fastrand::Rng::with_seed(2);
    for (bits, arity) in (1..=32).flat_map(|bits| [(bits, 1), (bits, 2), (bits, 5)]) {
        let len = rng.usize(1..1500);
        let columns = (0..arity).map(|_| (0..len).map(|_| rng.u32(..u32::MAX) >> (32 - bits)).collect()).collect();
        let (tree, everywhere) = (Quadtree::build(columns, len), Region::default());
        let (batch, dims) = (tree.batches(&everywhere, len).concat(), (0..arity).rev().collect::<Vec<_>>());
        let with = |simd| decode(simd, &tree, &batch, &everywhere, &dims, None);
        let expected = with(Simd::up_to(SimdLevel::Portable));
        assert_eq!(expected[0].len(), tree.points());
        Simd::available().for_each(|simd| assert_eq!(with(simd), expected, "{simd:?}"));
    }
}
