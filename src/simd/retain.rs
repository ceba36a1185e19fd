//! Filtering a list in place.

/// `Vec::retain` without a branch for each item.
#[inline]
pub fn retain(items: &mut Vec<u32>, keep: impl FnMut(u32) -> bool) {
    retain_from(items, 0, keep);
}

/// As [`retain`], but keeps all items before `start`.
#[inline]
pub fn retain_from(items: &mut Vec<u32>, start: usize, mut keep: impl FnMut(u32) -> bool) {
    let (slice, mut kept) = (&mut items[start..], 0);
    for index in 0..slice.len() {
        let item = slice[index];
        slice[kept] = item;
        kept += usize::from(keep(item));
    }
    items.truncate(start + kept);
}
