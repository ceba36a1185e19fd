use std::collections::BTreeMap;

use bytes::Bytes;

use super::*;

type Bag = BTreeMap<Vec<u32>, u64>;

/// Columns of mixed widths and densities, with duplicates.
fn random_columns(rng: &mut fastrand::Rng, arity: usize, len: usize) -> Vec<Vec<u32>> {
    let column = |rng: &mut fastrand::Rng| {
        let limit = rng.choice([1, 2, 16, 50, 5000, u32::MAX]).unwrap();
        (0..len).map(|_| rng.u32(..limit)).collect()
    };
    (0..arity).map(|_| column(rng)).collect()
}

fn row(columns: &[Vec<u32>], index: usize) -> Vec<u32> {
    columns.iter().map(|column| column[index]).collect()
}

/// Each decoded point of the leaves that touch `region`, with its rows.
fn decode(tree: &Quadtree, region: &Region) -> Vec<(Vec<u32>, std::ops::Range<u64>)> {
    let dims: Vec<usize> = (0..tree.grid().arity()).collect();
    let mut points = Vec::new();
    for subtree in tree.batches(region, 100, FullCells::Split).iter().flatten() {
        tree.leaves(subtree, region, |leaf, origin| {
            let mut columns = vec![Vec::new(); dims.len()];
            leaf.decode(origin, &dims, &mut columns);
            let numbers: Vec<u32> = (leaf.first..).take(leaf.len).collect();
            let counts = numbers
                .iter()
                .map(|&point| tree.rows_of(point).count() as u64);
            assert!(counts.eq(tree.multiplicities(&numbers)));
            points.extend(
                (0..leaf.len).map(|i| (row(&columns, i), tree.rows_of(leaf.first + i as u32))),
            );
        });
    }
    points
}

fn bag_of(tree: &Quadtree) -> Bag {
    decode(tree, &Region::default())
        .into_iter()
        .map(|(point, rows)| (point, rows.end - rows.start))
        .collect()
}

#[test]
fn a_tree_holds_its_bag_and_survives_storage() {
    let mut rng = fastrand::Rng::with_seed(1);
    for round in 0..200 {
        let (arity, len) = (round % 11, rng.choice([0, 1, 7, 300, 3000]).unwrap());
        let columns = random_columns(&mut rng, arity, len);
        let mut expected = Bag::new();
        (0..len).for_each(|index| *expected.entry(row(&columns, index)).or_default() += 1);

        let label = (round % 3 == 0 && arity > 0).then(|| round % arity);
        let tree = Quadtree::build(columns, len, label);
        assert_eq!(bag_of(&tree), expected);
        assert_eq!((tree.points(), tree.row_count()), (expected.len(), len));

        let mut stored = Vec::new();
        tree.write(&mut stored).unwrap();
        let opened = Quadtree::read(&mut Bytes::from(stored), &vec![u32::MAX; arity]).unwrap();
        assert_eq!(bag_of(&opened), expected);
        assert_eq!(opened.full_points(), tree.full_points());
    }
}

#[test]
fn a_large_sort_in_place_gives_morton_order() {
    let mut rng = fastrand::Rng::with_seed(5);
    for widths in [&[1][..], &[20, 9], &[0, 32, 32], &[5, 1, 12]] {
        let len = 70_000;
        let column = |&width: &u8| {
            (0..len)
                .map(|_| (rng.u64(..1 << width) >> rng.u32(..3)) as u32)
                .collect()
        };
        let mut columns: Vec<Vec<u32>> = widths.iter().map(column).collect();
        let mut order: Vec<usize> = (0..len).collect();
        let grid = Grid::with_label(widths, rng.bool().then_some(widths.len() / 2));
        order.sort_unstable_by(|&a, &b| grid.compare(|dim| [columns[dim][a], columns[dim][b]]));
        let expected: Vec<Vec<u32>> = columns
            .iter()
            .map(|column| order.iter().map(|&at| column[at]).collect())
            .collect();
        morton::sort(&grid, &mut columns, len, false);
        assert!(columns == expected, "{widths:?}");
    }
}

#[test]
fn tracked_rows_lead_back_to_the_input() {
    let mut rng = fastrand::Rng::with_seed(2);
    for arity in 1..6 {
        let columns = random_columns(&mut rng, arity, 2000);
        let (tree, mut order) =
            Quadtree::build_tracked(columns.clone(), 2000, Some(0).filter(|_| arity > 2));
        for (point, rows) in decode(&tree, &Region::default()) {
            assert!(
                rows.into_iter()
                    .all(|r| row(&columns, order[r as usize] as usize) == point)
            );
        }
        order.sort_unstable();
        assert!(order.into_iter().eq(0..2000));
    }
}

#[test]
fn a_region_keeps_its_points_and_prunes_others() {
    let mut rng = fastrand::Rng::with_seed(3);
    let columns: Vec<Vec<u32>> = (0..2)
        .map(|_| (0..50_000).map(|_| rng.u32(..4000)).collect())
        .collect();
    let tree = Quadtree::build(columns, 50_000, None);
    let set: RangeSet = [100..130, 2000..2001].into_iter().collect();
    let region = Region {
        sets: vec![(1, set.clone())],
        comparisons: vec![(0, Comparison::Less, 1)],
    };
    let inside = |point: &Vec<u32>| set.contains(point[1]) && point[0] < point[1];

    let near = decode(&tree, &region);
    assert_eq!(near.len(), tree.points_near(&region));
    assert!(near.len() < tree.points() / 10);
    let found = near.iter().filter(|(point, _)| inside(point)).count();
    assert_eq!(
        found,
        bag_of(&tree).keys().filter(|point| inside(point)).count()
    );
    assert!(found > 0);
}

#[test]
fn packed_integers_read_back_at_every_width() {
    let mut rng = fastrand::Rng::with_seed(4);
    for shift in 0..64 {
        let mut values: Vec<u64> = (0..150)
            .map(|_| rng.u64(..) >> shift)
            .chain([0, u64::MAX >> shift])
            .collect();
        values.sort_unstable();
        let packed = PackedInts::new(&values);
        assert_eq!(packed.to_vec(), values);
        values.dedup();
        let wanted: Vec<u64> = values
            .iter()
            .step_by(1 + shift % 30)
            .flat_map(|&value| [value, value | 1])
            .collect::<std::collections::BTreeSet<_>>()
            .into_iter()
            .collect();
        let (packed, mut found) = (PackedInts::new(&values), Vec::new());
        packed.find_all(&wanted, |index, position| found.push((index, position)));
        assert!(
            wanted
                .iter()
                .enumerate()
                .filter_map(|(index, value)| Some((index, values.binary_search(value).ok()?)))
                .eq(found)
        );
        for (index, &value) in values.iter().enumerate() {
            assert_eq!(packed.get(index), value);
            assert_eq!(
                packed.seek(0, value),
                values.partition_point(|&v| v < value)
            );
        }
    }
}
