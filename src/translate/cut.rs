//! Cuts an access into requests that a station can take, keeping the order of its values.

use smallvec::SmallVec;

use super::cpu::{Direction, Limits};
use crate::protocol::{
    device::{FILE_RECORDS, Kind},
    op::{Access, Form, Span, Unit},
};

pub(super) type Pieces = SmallVec<[Access; 1]>;

/// Serves `spans` in the given form where the station has it, and as batch accesses otherwise.
pub(super) fn cut(form: Form, spans: &[Span], direction: Direction, limits: &Limits) -> Pieces {
    let room = spans.first().map_or(0, |first| limits.room(form, first.unit, direction));
    match form {
        _ if room == 0 => as_batches(spans, direction, limits),
        Form::Block => {
            let most = room - if direction == Direction::Write { limits.block_cost } else { 0 };
            let blocks = spans.iter().flat_map(|&span| parts(span, most)).map(|block| SmallVec::from_elem(block, 1));
            packed(form, blocks, direction, limits)
        }
        _ => {
            // Without double words, the two halves stay together in one request.
            let entries = |&span: &Span| match span.count == 2 && !limits.double_words {
                true => SmallVec::from_buf([span.part(0, 1), span.part(1, 1)]),
                false => SmallVec::from_elem(span, 1),
            };
            packed(form, spans.iter().map(entries), direction, limits)
        }
    }
}

/// Cuts fall at even offsets, so that no 32-bit value is read or written in two scans.
fn parts(span: Span, most: u32) -> impl Iterator<Item = Span> {
    let pair = if span.unit == Unit::Bit { 32 } else { 2 };
    let most = if span.count <= most { most } else { most - most % pair }.max(1);
    let mut offset = 0;
    std::iter::from_fn(move || {
        let mut part = span.part(offset, most);
        if span.head.kind == Kind::File {
            part.count = part.count.min(FILE_RECORDS - part.head.number % FILE_RECORDS);
        }
        offset += part.count;
        (part.count > 0).then_some(part)
    })
}

fn as_batches(spans: &[Span], direction: Direction, limits: &Limits) -> Pieces {
    let mut batches = SmallVec::<[Span; 1]>::new();
    for part in spans.iter().flat_map(|&span| parts(span, limits.batch(span, direction))) {
        let runs_on = |last: &Span| {
            (last.head.kind, last.unit, last.numbers().end) == (part.head.kind, part.unit, part.numbers().start)
                && last.count + part.count <= limits.batch(part, direction)
                && part.head.kind != Kind::File
        };
        match batches.last_mut() {
            Some(last) if runs_on(last) => last.count += part.count,
            _ => batches.push(part),
        }
    }
    batches.into_iter().map(Access::batch).collect()
}

/// Fills each request with as many groups of entries as it has room for.
fn packed(
    form: Form,
    groups: impl Iterator<Item = SmallVec<[Span; 2]>>,
    direction: Direction,
    limits: &Limits,
) -> Pieces {
    let (mut pieces, mut used) = (Pieces::new(), 0);
    for group in groups {
        let cost: u32 = group.iter().map(|&span| limits.cost(span, form, direction)).sum();
        let has_room = |piece: &Access| {
            used + cost <= limits.room(form, piece.unit(), direction)
                && (form != Form::Block || piece.spans.len() < limits.blocks as usize)
        };
        match pieces.last_mut() {
            Some(piece) if has_room(piece) => {
                piece.spans.extend(group);
                used += cost;
            }
            _ => {
                pieces.push(Access { form, spans: group.into_iter().collect() });
                used = cost;
            }
        }
    }
    pieces
}
