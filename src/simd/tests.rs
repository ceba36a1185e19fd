use super::*;
use crate::quadtree::{FullCells, Quadtree, Region};

#[test]
fn probes_match_a_plain_filter_on_every_level() {
    let mut rng = fastrand::Rng::with_seed(1);
    for len in (0..70).chain([500, 501]) {
        let size = rng.u32(1..5000);
        let marks = BitSet::support(&(0..size).map(|_| rng.u64(..2)).collect::<Vec<_>>());
        let mut values: Vec<u32> = (0..len).map(|_| rng.u32(..size)).collect();
        values.sort_unstable();
        values.extend([size, size + 200, u32::MAX].into_iter().take(len % 4));
        let kept: Vec<u32> = values
            .iter()
            .copied()
            .filter(|&value| marks.contains(value))
            .collect();
        for simd in Simd::available() {
            let (mut found, mut positions) = (vec![9], Vec::new());
            simd.keep_marked(&values, &marks, &mut found);
            simd.find_marked(&values, &marks, &mut positions);
            assert_eq!(found[1..], kept, "{simd:?}");
            assert!(
                positions
                    .iter()
                    .map(|&position| values[position as usize])
                    .eq(kept.iter().copied())
            );
            assert_eq!(simd.count_marked(&values, &marks), kept.len());
        }
    }
}

#[test]
fn leaves_decode_alike_on_every_level() {
    let mut rng = fastrand::Rng::with_seed(2);
    for (bits, arity) in (1..=32).flat_map(|bits| [(bits, 1), (bits, 2), (bits, 5)]) {
        let len = rng.usize(1..1500);
        let columns = (0..arity)
            .map(|_| {
                (0..len)
                    .map(|_| rng.u32(..u32::MAX) >> (32 - bits))
                    .collect()
            })
            .collect();
        let (tree, everywhere) = (Quadtree::build(columns, len, None), Region::default());
        let (batch, dims) = (
            tree.batches(&everywhere, len, FullCells::Split).concat(),
            (0..arity).rev().collect::<Vec<_>>(),
        );
        let with = |simd| decode(simd, &tree, &batch, &everywhere, &dims, None);
        let expected = with(Simd::up_to(SimdLevel::Portable));
        assert_eq!(expected[0].len(), tree.points());
        Simd::available().for_each(|simd| assert_eq!(with(simd), expected, "{simd:?}"));
    }
}

/// Rows of every length up to `longest`, of clustered or scattered values below `size`.
fn random_tier(rng: &mut fastrand::Rng, size: u32, longest: usize) -> Tier {
    let mut tier = Tier {
        starts: vec![0],
        values: Vec::new(),
    };
    for _ in 0..size {
        let (centre, width) = (rng.u32(..size), rng.choice([40, 600, size]).unwrap());
        let mut row: Vec<u32> = (0..rng.usize(..=longest))
            .map(|_| (centre + rng.u32(..width)) % size)
            .collect();
        row.sort_unstable();
        row.dedup();
        tier.values.extend(row);
        tier.starts.push(tier.values.len() as u32);
    }
    tier
}

#[test]
fn rows_meet_marks_alike_on_every_level() {
    let mut rng = fastrand::Rng::with_seed(3);
    for (size, longest) in [(100, 70), (4096, 70), (9000, 70), (5000, 2500)] {
        let (tier, mut marks, limit) = (
            random_tier(&mut rng, size, longest),
            Marks::new(size),
            longest * 2 / 3,
        );
        for round in 0..25 {
            let sources: Vec<u32> = (0..rng.choice([0, 1, 1, 30]).unwrap())
                .map(|_| rng.u32(..size))
                .collect();
            let members: std::collections::BTreeSet<u32> = sources
                .iter()
                .flat_map(|&key| tier.row(key))
                .copied()
                .take(if round % 5 == 4 { 1 } else { usize::MAX })
                .collect();
            marks.replace(|out| out.extend(&members));
            let keys: Vec<u32> = (0..150).map(|_| rng.u32(..size)).chain(sources).collect();
            let common = |key: u32| {
                tier.row(key)
                    .iter()
                    .copied()
                    .filter(|value| members.contains(value))
                    .collect::<Vec<_>>()
            };
            let expected: Vec<u64> = keys
                .iter()
                .map(|&key| {
                    if tier.row(key).len() > limit {
                        0
                    } else {
                        common(key).len() as u64
                    }
                })
                .collect();
            for simd in Simd::available() {
                let mut counts = vec![9; keys.len()];
                let (_, skipped) =
                    simd.count_rows(&tier, &keys, &marks, limit, &mut counts, &mut vec![5]);
                assert_eq!(
                    (&counts, skipped),
                    (
                        &expected,
                        keys.iter().any(|&key| tier.row(key).len() > limit)
                    ),
                    "{simd:?}"
                );
                for &key in &keys {
                    let mut kept = vec![7];
                    simd.keep_members(tier.row(key), &marks, &mut kept);
                    assert_eq!(kept[1..], common(key), "{simd:?}");
                    simd.keep_strangers(tier.row(key), &marks, &mut kept);
                    kept[1..].sort_unstable();
                    assert_eq!(&kept[1..], tier.row(key), "{simd:?}");
                }
            }
        }
    }
}

#[test]
fn the_triangle_filter_drops_most_values_and_none_that_close() {
    let mut rng = fastrand::Rng::with_seed(4);
    let tiers = [3, 20, 20].map(|longest| random_tier(&mut rng, 5000, longest));
    let closes = |&a: &u32| {
        tiers[0]
            .row(a)
            .iter()
            .flat_map(|&b| tiers[2].row(b))
            .any(|c| tiers[1].row(a).contains(c))
    };
    let expected: Vec<u32> = (0..5000).filter(closes).collect();
    for simd in Simd::available() {
        let mut values: Vec<u32> = (0..5000).collect();
        simd.keep_closing(tiers.each_ref(), &mut values);
        assert!(values.len() < 1500, "{simd:?}");
        values.retain(closes);
        assert!(!expected.is_empty() && values == expected, "{simd:?}");
    }
}

#[test]
fn searches_match_the_standard_library_on_every_level() {
    fn check<T: Searchable>(rng: &mut fastrand::Rng, draw: fn(&mut fastrand::Rng) -> T) {
        for count in 0..80 {
            let mut values: Vec<T> = (0..count * count % 700).map(|_| draw(rng)).collect();
            values.sort_unstable();
            let len = values.len() as u32;
            let keys: Vec<T> = (0..count).map(|_| draw(rng)).collect();
            let starts: Vec<u32> = (0..count).map(|_| rng.u32(..=len)).collect();
            let ends: Vec<u32> = starts.iter().map(|&start| rng.u32(start..=len)).collect();
            let position = |at: usize| {
                starts[at]
                    + values[starts[at] as usize..ends[at] as usize]
                        .partition_point(|&own| own < keys[at]) as u32
            };
            for simd in Simd::available() {
                let mut found = Vec::new();
                T::lower_bounds(
                    simd,
                    &Searches {
                        values: &values,
                        keys: &keys,
                        starts: &starts,
                        ends: &ends,
                    },
                    &mut found,
                );
                assert_eq!(
                    found,
                    (0..count).map(position).collect::<Vec<_>>(),
                    "{simd:?}"
                );
            }
        }
    }
    let mut rng = fastrand::Rng::with_seed(7);
    check(&mut rng, |rng| rng.u32(..200) * (u32::MAX / 199));
    check(&mut rng, |rng| rng.i64(-100..=100) * (i64::MAX / 100));
}

#[test]
fn cubes_hold_the_points_over_their_faces_on_every_level() {
    let mut rng = fastrand::Rng::with_seed(20);
    for len in [0, 1, 7, 40] {
        let mut word = |_| match rng.u8(..4) {
            0 => rng.u64(..) & rng.u64(..) & rng.u64(..),
            1 => rng.u64(..),
            _ => u64::MAX,
        };
        let faces: Faces = std::array::from_fn(|_| (0..len).map(&mut word).collect());
        let is_over = |&point: &u32| {
            let [x, y, z] = [6, 3, 0].map(|shift| point >> shift & 7);
            let mut bits = faces.iter().zip([8 * x + y, 8 * x + z, 8 * y + z]);
            bits.all(|(face, bit)| face[point as usize / 512] >> bit & 1 == 1)
        };
        let expected: Vec<u32> = (0..512 * len).filter(is_over).collect();
        for simd in Simd::available() {
            let mut cubes = vec![Cube::EMPTY; len as usize];
            simd.meet_faces(&faces, &mut cubes);
            assert_eq!(simd.count_cubes(&cubes), expected.len() as u64, "{simd:?}");
            assert_eq!(simd.all_points(&cubes), expected, "{simd:?}");

            let (mut points, mut some, mut all) = (Points::default(), vec![0], Vec::new());
            simd.find_points(&cubes, &mut points);
            while !some.is_empty() {
                simd.take_points(&mut points, 10, &mut some);
                assert!(some.len() < 10 + 64);
                all.extend_from_slice(&some);
            }
            assert_eq!(all, expected, "{simd:?}");
        }
    }
}

#[test]
fn numbers_of_every_width_unpack_and_are_found_on_every_level() {
    let mut rng = fastrand::Rng::with_seed(21);
    for width in 0..=64 {
        let (first, len) = (rng.usize(..20), rng.usize(..700));
        let bytes: Vec<u8> = (0..(first + len) * width / 8 + 16)
            .map(|_| rng.u8(..))
            .collect();
        let bit = |position: usize| u64::from(bytes[position / 8] >> (position % 8) & 1);
        let number =
            |index: usize| (0..width).fold(0, |number, at| number | bit(index * width + at) << at);
        let expected: Vec<u64> = (first..first + len).map(number).collect();
        let high = !u64::MAX.unbounded_shl(width as u32) / 3 * 2;
        let within = (5..)
            .zip(&expected)
            .filter(|(_, number)| (high / 2..=high).contains(number));
        let within: Vec<u32> = within.map(|(position, _)| position).collect();
        for simd in Simd::available() {
            let (mut numbers, mut found) = (vec![0; len], Vec::new());
            simd.unpack(&bytes, width, first, &mut numbers);
            simd.find_within(&numbers, [high / 2, high], 5, &mut found);
            if width <= 32 {
                let (codes, mut again): (Vec<u32>, _) = (
                    expected.iter().map(|&number| number as u32).collect(),
                    Vec::new(),
                );
                simd.find_within(&codes, [high as u32 / 2, high as u32], 5, &mut again);
                assert_eq!(again, within, "{simd:?}, {width} bits");
            }
            assert!(
                numbers == expected && found == within,
                "{simd:?}, {width} bits"
            );
        }
    }
}
