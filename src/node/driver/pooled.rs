//! Running the driver of a space without a thread of its own.
//!
//! While it has little to do, it takes its turns as a task among the network's, which wakes no other thread. Once its turns
//! take long, it moves to the pool, where the system shares the processors out among the busy spaces.

use std::ops::ControlFlow;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::Driver;
use super::input::{Halt, Input};

/// The load is judged over periods of this length.
const PERIOD: Duration = Duration::from_millis(50);
/// A driver is busy once one turn takes this long, or its turns take this share of a period.
const TURN_MAX: Duration = Duration::from_millis(5);
const SHARE_MAX: f64 = 0.3;

/// The turns that all drivers have taken among the network's tasks. Once those take too much, each that takes another is busy.
static INLINE: Mutex<Option<(Instant, Duration)>> = Mutex::new(None);

struct Pooled {
    driver: Driver,
    inputs: flume::Receiver<Input>,
    span: tracing::Span,
    period_began: Instant,
    worked: Duration,
    /// Whether it has been busy in this period, and in the one before.
    was_busy: [bool; 2],
}

impl Driver {
    /// Runs until told to stop, or until the member cannot go on. `None` means that it has panicked.
    pub async fn run_pooled(self, inputs: flume::Receiver<Input>) -> Option<Result<(), Halt>> {
        let (span, period_began) = (tracing::Span::current(), Instant::now());
        // It begins by replaying its log.
        let mut it = Box::new(Pooled {
            driver: self,
            inputs,
            span,
            period_began,
            worked: Duration::ZERO,
            was_busy: [true; 2],
        });
        let outcome = loop {
            let flow;
            if it.is_busy() {
                (flow, it) =
                    tokio::task::spawn_blocking(move || (it.run_while_busy(), it)).await.ok()?;
            } else {
                let timeout = it.driver.timeout();
                if timeout.is_zero() || !it.inputs.is_empty() {
                    tokio::task::yield_now().await;
                }
                let first = match timeout.is_zero() {
                    true => None,
                    false => tokio::time::timeout(timeout, it.inputs.recv_async())
                        .await
                        .ok()
                        .and_then(Result::ok),
                };
                let began = Instant::now();
                flow = it.step(first);
                it.was_busy[0] |= count_inline(began) > PERIOD.mul_f64(SHARE_MAX);
            }
            if let ControlFlow::Break(outcome) = flow {
                break outcome;
            }
        };
        tokio::task::spawn_blocking(move || it.driver.finish(it.inputs)).await.ok()?;
        Some(outcome)
    }
}

/// Counts a turn that has just ended, and returns the total of this period.
fn count_inline(began: Instant) -> Duration {
    let mut inline = INLINE.lock().unwrap_or_else(PoisonError::into_inner);
    inline.take_if(|(since, _)| began.saturating_duration_since(*since) >= PERIOD);
    let (_, total) = inline.get_or_insert((began, Duration::ZERO));
    *total += began.elapsed();
    *total
}

impl Pooled {
    fn is_busy(&self) -> bool {
        self.was_busy.contains(&true)
    }

    fn run_while_busy(&mut self) -> ControlFlow<Result<(), Halt>> {
        let _span = self.span.clone().entered();
        while self.is_busy() {
            self.step(self.inputs.recv_timeout(self.driver.timeout().min(PERIOD)).ok())?;
        }
        ControlFlow::Continue(())
    }

    fn step(&mut self, first: Option<Input>) -> ControlFlow<Result<(), Halt>> {
        let began = Instant::now();
        if began - self.period_began >= PERIOD {
            (self.period_began, self.worked, self.was_busy) =
                (began, Duration::ZERO, [false, self.was_busy[0]]);
        }
        let flow = self.driver.step(first, &self.inputs);
        let took = began.elapsed();
        self.worked += took;
        self.was_busy[0] |= took > TURN_MAX || self.worked > PERIOD.mul_f64(SHARE_MAX);
        flow
    }
}
