//! What the operator remembers of each target it writes: the original, and who undoes its work.

use jiff::{SignedDuration, Timestamp};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;

use super::client::MANAGER;
use super::fault::Fault;
use super::notice::Notice;
use crate::api::interval::Interval;
use crate::api::row::Row;
use crate::api::status::{Overwrites, TargetStatus};
use crate::api::target::TargetRef;
use crate::mesh::object::Object;
use crate::mesh::original::Original;

/// An edit or two is a person at work. More is another controller.
const OVERWRITES_TO_BACK_OFF: u32 = 3;
const LONGEST_BACK_OFF_WINDOWS: u32 = 64;
/// Longer than the usual sync period of a GitOps tool, in windows of the usual length.
const WINDOWS_TO_FORGIVE: u32 = 20;

pub fn reference(record: &TargetStatus) -> TargetRef {
    TargetRef { kind: record.kind, name: record.name.clone() }
}

pub fn position(records: &[TargetStatus], object: &Object) -> Option<usize> {
    records.iter().position(|record| record.kind == object.kind() && record.name == object.called())
}

/// A digest of the object's weights that is the same in every version of the operator.
fn digest(object: &Object) -> String {
    let mut crc = flate2::Crc::new();
    for row in object.target("", &[]).iter().flat_map(|target| target.rows()) {
        crc.update(serde_json::json!([row.from, row.to]).to_string().as_bytes());
    }
    format!("{:08x}", crc.sum())
}

/// Saves the original of whatever in `object` is written for the first time as it becomes `new`.
pub fn save_original(
    records: &mut Vec<TargetStatus>,
    object: &Object,
    new: &Object,
) -> Result<(), Fault> {
    let index = position(records, object);
    let saved = index.map(|index| original(&records[index])).transpose()?;
    let original =
        Original::of(object, new, saved).map_err(|error| Fault::malformed(object, &error))?;
    let original = serde_json::json!(original).to_string();
    match index {
        Some(index) => records[index].original = original,
        None => records.push(TargetStatus {
            kind: object.kind(),
            name: object.called().to_owned(),
            uid: object.metadata("uid").to_owned(),
            original,
            written: None,
            overwrites: None,
        }),
    }
    Ok(())
}

pub fn note_write(records: &mut [TargetStatus], written: &Object) {
    if let Some(index) = position(records, written) {
        records[index].written = Some(digest(written));
    }
}

/// `object` with its original weights; `None` if they are no longer ours to put back.
pub fn restored(record: &TargetStatus, object: &Object) -> Result<Option<Object>, Fault> {
    let namespace = object.metadata("namespace");
    let refused = || {
        let target = object.target(namespace, &[]).ok();
        target.is_none_or(|target| object.why_refused(&target, namespace, &[], &[]).is_some())
    };
    // Someone who replaced our weights with `failover`, or handed them to Flagger, has moved on.
    if !is_about(record, object) || (!holds_our_weights(record, object) && refused()) {
        return Ok(None);
    }
    original(record)?.restore(object).map(Some).map_err(|error| Fault::malformed(object, &error))
}

/// Whether giving `object` back means deleting it: it was made here, and is nobody else's work.
pub fn is_to_delete(record: &TargetStatus, object: &Object) -> bool {
    is_about(record, object) && object.is_as_made()
}

/// The rows that `object` had before the first write.
pub fn original_rows(record: &TargetStatus, object: &Object) -> Option<Vec<Row>> {
    let restored = original(record).ok()?.restore(object).ok()?;
    Some(restored.target(object.metadata("namespace"), &[]).ok()?.rows())
}

/// Compares `object` with what was last written to it. Returns a warning if it was overwritten.
pub fn observe(
    records: &mut Vec<TargetStatus>,
    object: &Object,
    window: Interval,
    now: Timestamp,
) -> Option<Notice> {
    let index = position(records, object)?;
    if !is_about(&records[index], object) {
        records.remove(index);
        return None;
    }
    let record = &mut records[index];
    record.uid = object.metadata("uid").to_owned();
    record
        .overwrites
        .take_if(|seen| now > after(seen, back_off_windows(seen) + WINDOWS_TO_FORGIVE, window));
    if holds_our_weights(record, object) {
        record.written = Some(digest(object));
        return None;
    }
    record.written.take()?;
    let manager = object.weights_editor(MANAGER).unwrap_or("an unknown manager").to_owned();
    let note = format!("{manager} overwrote the weights of {}.", object.reference());
    let count = record.overwrites.as_ref().map_or(0, |seen| seen.count).saturating_add(1);
    record.overwrites = Some(Overwrites { count, manager, last_time: Time(whole_second(now)) });
    Some(Notice::warning("WeightsOverwritten", note))
}

/// Why the target is left alone for now, if something keeps overwriting it.
pub fn back_off(record: &TargetStatus, window: Interval, now: Timestamp) -> Option<Fault> {
    let seen = record.overwrites.as_ref().filter(|seen| seen.count >= OVERWRITES_TO_BACK_OFF)?;
    let until = after(seen, back_off_windows(seen), window);
    let Overwrites { count, manager, .. } = seen;
    let message = format!(
        "{}: its weights were overwritten {count} times, last by {manager}; make it ignore them. The next write waits until {until:.0}",
        reference(record),
    );
    (now < until).then(|| Fault::new("WeightsOverwritten", message))
}

/// Whether someone else changed the weights less than a window ago.
pub fn was_just_overwritten(record: &TargetStatus, window: Interval, now: Timestamp) -> bool {
    record.overwrites.as_ref().is_some_and(|seen| now < after(seen, 1, window))
}

fn back_off_windows(seen: &Overwrites) -> u32 {
    2_u32.saturating_pow(seen.count.saturating_sub(1)).min(LONGEST_BACK_OFF_WINDOWS)
}

fn after(seen: &Overwrites, windows: u32, window: Interval) -> Timestamp {
    let wait = SignedDuration::from_secs_f64(window.seconds() * f64::from(windows));
    seen.last_time.0.checked_add(wait).unwrap_or(Timestamp::MAX)
}

/// A new object of the same name has an original of its own, unless it came back with our weights.
/// A rule that is made here is on record before it has a UID.
fn is_about(record: &TargetStatus, object: &Object) -> bool {
    record.uid == object.metadata("uid")
        || object.is_made()
        || record.written == Some(digest(object))
}

/// After a crash between a write and its record, only `managedFields` says that the write was ours.
fn holds_our_weights(record: &TargetStatus, object: &Object) -> bool {
    record.written == Some(digest(object)) || object.weights_owner() == Some(MANAGER)
}

fn original(record: &TargetStatus) -> Result<Original, Fault> {
    serde_json::from_str(&record.original).map_err(|error| {
        let target = reference(record);
        let fix = "run the version that saved it";
        Fault::new(
            "MemoryUnreadable",
            format!("the original of {target} cannot be read ({error}); {fix}"),
        )
    })
}

/// The API server keeps no fractions, and a status must compare equal to its stored form.
pub fn whole_second(time: Timestamp) -> Timestamp {
    Timestamp::from_second(time.as_second()).unwrap_or(time)
}
