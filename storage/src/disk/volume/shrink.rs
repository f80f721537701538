//! When to punch holes and when to rewrite a file.
//!
//! While a large file is being written, its free pages are *surveyed* once in every period. Space
//! goes back only if it was not needed for a whole period, so a steady load keeps what it reuses.

use std::sync::Arc;
use std::time::{Duration, Instant};

use redb::{StorageBackend, StorageError, WriteTransaction};

use super::rewrite::Rewrite;
use super::sparse::Sparse;
use super::{Instance, Schema, allocator};
use crate::disk::{DiskError, PAGE_BYTES, guarded};

const PERIOD: Duration = Duration::from_secs(4);
/// A file may always be this much longer than it needs to be.
pub(super) const SLACK_BYTES: u64 = 4 << 20;
/// Holes are punched once this much is spare, and a part in [`SPARE_SHARE`] of the data besides.
const SPARE_BYTES_MIN: u64 = 1 << 20;
const SPARE_SHARE: u64 = 32;
/// Shrinking leaves this much of the file system to the writes that matter.
const RESERVE_BYTES: u64 = 16 << 20;
/// A step copies this much, and as much again as was written since the last, or it might never end.
const COPY_BYTES: u64 = 2 << 20;
const COPY_BYTES_MAX: u64 = 16 << 20;
const TRUNCATE_BYTES: u64 = 32 << 20;

pub(super) struct Shrinker {
    schema: &'static Schema,
    /// The end of this period, if anything is left to look at.
    due: Option<Instant>,
    /// The bytes that were written in this period.
    written_bytes: u64,
    survey: Option<Survey>,
    /// Whether another survey would find the same as the last, unless there are writes.
    is_done: bool,
    is_punching: bool,
    has_warned: bool,
    rewrite: Option<Rewrite>,
    /// The file as the last rewrite left it, whether or not that succeeded.
    rewritten: Option<Survey>,
    retired: Option<Retired>,
}

#[derive(Clone, Copy)]
struct Survey {
    length: u64,
    used_bytes: u64,
}

/// A file that has been replaced, and has no name.
enum Retired {
    /// Readers may still have it.
    Open(Arc<Instance>),
    /// Releasing many blocks at once takes long, so it is punched in steps, and then cut down in
    /// steps in case that failed.
    Closed(Sparse),
}

pub(super) enum Step {
    /// When the next is due, if any is before the next write.
    Next(Option<Instant>),
    Replaced(Instance),
}

impl Shrinker {
    pub fn new(schema: &'static Schema) -> Self {
        Self {
            schema,
            due: None,
            written_bytes: 0,
            survey: None,
            is_done: false,
            is_punching: false,
            has_warned: false,
            rewrite: None,
            rewritten: None,
            retired: None,
        }
    }

    /// Makes a change to the replacement, if one is being written.
    pub fn repeat(
        &mut self,
        file: &Instance,
        change: impl FnOnce(&WriteTransaction) -> Result<(), DiskError>,
    ) {
        self.demand_room(file, 0);
        if let Some(Err(error)) = self.rewrite.as_ref().map(|it| guarded(|| it.repeat(change))) {
            self.abandon(&error);
        }
    }

    pub fn step(&mut self, now: Instant, file: &Arc<Instance>) -> Result<Step, DiskError> {
        let written = file.data.take_written();
        self.written_bytes += written;
        if self.rewrite.is_some() {
            return self.copy(now, file, written);
        }
        if self.release()? {
            return Ok(Step::Next(Some(now)));
        }
        if self.written_bytes > 0 || !self.is_done || self.retired.is_some() {
            self.due.get_or_insert(now + PERIOD);
        }
        if self.due.is_none_or(|due| now < due) {
            return Ok(Step::Next(self.due));
        }
        // With plenty of room for a rewrite, holes would only delay it.
        let is_needless = self.survey.is_some_and(|survey| {
            self.calls_for_rewrite(survey, self.written_bytes) && may_copy(file, survey.length)
        });
        self.is_punching =
            !is_needless && (self.is_punching || self.has_spare(file)) && self.punch(file);
        if self.is_punching {
            return Ok(Step::Next(Some(now)));
        }
        self.due = None;
        if let Some(survey) = self.end_period(file)?.filter(|_| self.retired.is_none()) {
            self.begin_rewrite(now, file, survey);
        }
        Ok(Step::Next(Some(now)))
    }

    /// Finds the pages that are free now, however lately they were freed.
    pub fn survey_now(&mut self, file: &Instance) -> Result<(), DiskError> {
        // The first commit lets go of the pages that the last write has freed.
        for _ in 0..if self.rewrite.is_none() { 2 } else { 0 } {
            self.written_bytes += file.data.take_written();
            self.take_survey(file)?;
        }
        Ok(())
    }

    fn has_spare(&self, file: &Instance) -> bool {
        let allowed = |survey: Survey| SPARE_BYTES_MIN + survey.used_bytes / SPARE_SHARE;
        self.survey.is_some_and(|survey| file.data.spare_bytes() > allowed(survey))
    }

    /// Returns whether more may be left.
    pub fn punch(&mut self, file: &Instance) -> bool {
        file.data.punch().unwrap_or_else(|error| {
            self.warn(&format!("punching a hole failed: {error}"));
            false
        })
    }

    /// Surveys the file, unless nothing has changed. Returns the survey if it calls for a rewrite.
    fn end_period(&mut self, file: &Instance) -> Result<Option<Survey>, DiskError> {
        let (before, written) = (self.survey, std::mem::take(&mut self.written_bytes));
        if written > 0 || !self.is_done {
            self.take_survey(file)?;
        }
        let Some(survey) = self.survey else { return Ok(None) };
        // Data that is still being removed is not worth copying.
        let before = before.filter(|it| survey.used_bytes + SLACK_BYTES >= it.used_bytes / 8 * 7);
        self.is_done &= before.is_some() && written == 0;
        Ok((before.is_some() && self.calls_for_rewrite(survey, written)).then_some(survey))
    }

    fn calls_for_rewrite(&self, survey: Survey, written: u64) -> bool {
        // redb grows a file by doubling it, so anything up to twice the data is its proper length.
        let is_long = survey.length > (survey.used_bytes + written) / 2 * 5 + SLACK_BYTES;
        let may_gain = self.rewritten.is_none_or(|last| {
            survey.length > last.length || survey.used_bytes < last.used_bytes / 4 * 3
        });
        is_long && may_gain
    }

    fn take_survey(&mut self, file: &Instance) -> Result<(), DiskError> {
        (self.survey, self.is_done) = (None, true);
        if file.length()? <= SLACK_BYTES {
            return Ok(());
        }
        file.commit_allocator()?;
        file.data.take_written();
        let Some(allocation) = allocator::read(&file.data) else {
            self.warn("its free pages cannot be found");
            return Ok(());
        };
        file.data.set_free(allocation.free);
        let used_bytes = allocation.used_pages * PAGE_BYTES as u64;
        self.survey = Some(Survey { length: file.length()?, used_bytes });
        self.is_done = !allocation.has_pending && !self.has_spare(file);
        Ok(())
    }

    fn begin_rewrite(&mut self, now: Instant, file: &Instance, survey: Survey) {
        if !may_copy(file, survey.used_bytes / 8 * 9) {
            self.due = Some(now + PERIOD);
            return;
        }
        self.rewritten = Some(survey);
        match guarded(|| Rewrite::begin(file, self.schema)) {
            Ok(rewrite) => self.rewrite = Some(rewrite),
            Err(error) => self.abandon(&error),
        }
    }

    fn copy(
        &mut self,
        now: Instant,
        file: &Arc<Instance>,
        written: u64,
    ) -> Result<Step, DiskError> {
        let bytes = (COPY_BYTES + written).min(COPY_BYTES_MAX);
        self.demand_room(file, bytes);
        let Some(mut rewrite) = self.rewrite.take() else { return Ok(Step::Next(Some(now))) };
        match guarded(|| rewrite.step(file, bytes as usize)) {
            Ok(false) => self.rewrite = Some(rewrite),
            Ok(true) => {
                let (before, instance) = (file.length()?, rewrite.finish(file)?);
                let length = instance.length()?;
                tracing::debug!(before, length, "{} has been rewritten", self.schema.name);
                self.rewritten = self.rewritten.map(|survey| Survey { length, ..survey });
                (self.survey, self.is_done) = (None, false);
                self.retired = Some(Retired::Open(file.clone()));
                return Ok(Step::Replaced(instance));
            }
            // The replacement is new, so this is damage that the copy has found in the file.
            Err(error @ DiskError::Damaged(_)) => return Err(error),
            Err(error) => self.abandon(&error),
        }
        Ok(Step::Next(Some(now)))
    }

    /// Gives a rewrite up unless `bytes` more fit. It starts again when there is room for all of it.
    fn demand_room(&mut self, file: &Instance, bytes: u64) {
        if self.rewrite.take_if(|_| !may_copy(file, bytes)).is_some() {
            (self.rewritten, self.is_done) = (None, false);
        }
    }

    /// The file itself is whole, so the peer goes on with it.
    fn abandon(&mut self, error: &DiskError) {
        self.rewrite = None;
        tracing::warn!("{} keeps its length, since a rewrite failed: {error}", self.schema.name);
    }

    /// Takes a step towards being rid of the retired file, and returns whether it could.
    fn release(&mut self) -> Result<bool, DiskError> {
        match self.retired.take().map(|retired| match retired {
            Retired::Open(instance) => Arc::try_unwrap(instance)
                .map_or_else(Retired::Open, |instance| Retired::Closed(instance.data.into_free())),
            closed @ Retired::Closed(_) => closed,
        }) {
            Some(Retired::Closed(file)) if file.punch().unwrap_or(false) => {
                self.retired = Some(Retired::Closed(file));
                Ok(true)
            }
            Some(Retired::Closed(file)) => {
                let length = file.len().map_err(StorageError::from)?.saturating_sub(TRUNCATE_BYTES);
                file.set_len(length).map_err(StorageError::from)?;
                self.retired = (length > 0).then_some(Retired::Closed(file));
                Ok(true)
            }
            open => {
                self.retired = open;
                Ok(false)
            }
        }
    }

    fn warn(&mut self, cause: &str) {
        if !std::mem::replace(&mut self.has_warned, true) {
            tracing::warn!("{} keeps disk space that it does not need: {cause}", self.schema.name);
        }
    }
}

pub(super) fn has_room(file: &Instance, bytes: u64) -> bool {
    file.data.file.free_bytes().is_ok_and(|free| free >= bytes.saturating_add(RESERVE_BYTES))
}

/// A rewrite holds its space until it ends, so it stays out of the peer's reserve too.
fn may_copy(file: &Instance, bytes: u64) -> bool {
    has_room(file, bytes.saturating_add(file.data.file.reserve_bytes()))
}
