//! Bounds the time and the memory that planning takes, and lets it be cancelled.
//!
//! A statement has a thread of its own, and a meter on it. Each step of a walk through a tree comes by
//! [`checkpoint`] (see `pac/checkpoint`), which unwinds with an [`Error`] once planning must end.

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::{Code, Error, Result};

/// One statement's allowance, in processor time. A build without optimisation is that much slower.
const SECONDS: f64 = if cfg!(debug_assertions) { 12.0 } else { 0.6 };
/// And in memory, where the process allocates through [`crate::counted::Counted`].
const BYTES: f64 = (96 << 20) as f64;
/// Beyond this part of either, a statement is heavy, and each user plans one of those at a time.
const HEAVY: f64 = 0.1;
/// Asking the system costs more than a step.
const READ_EVERY: Duration = Duration::from_millis(1);
/// So does the clock.
const STEPS_PER_LOOK: u32 = 16;

#[cfg(target_os = "linux")]
const THREAD: UsageWho = UsageWho::RUSAGE_THREAD;
#[cfg(not(target_os = "linux"))]
const THREAD: UsageWho = UsageWho::RUSAGE_SELF;

thread_local! {
    static METER: RefCell<Option<Meter>> = const { RefCell::new(None) };
}

/// What a thread has used, each as a multiple of one allowance.
#[derive(Clone, Copy, Default)]
struct Usage {
    time: f64,
    memory: f64,
}

impl Usage {
    fn now() -> Self {
        let Ok(usage) = getrusage(THREAD) else { return Self::default() };
        let micros = (usage.user_time() + usage.system_time()).num_microseconds();
        Self { time: micros as f64 / 1e6 / SECONDS, memory: crate::counted::held() as f64 / BYTES }
    }
}

/// The planning of one statement.
struct Meter {
    is_cancelled: Box<dyn Fn() -> bool>,
    heavy_turns: Arc<Semaphore>,
    heavy_turn: Option<OwnedSemaphorePermit>,
    allowances: f64,
    spent: Usage,
    last_reading: Usage,
    read_at: Instant,
    steps: u32,
    /// How many spans of each kind are open.
    planning: u32,
    paused: u32,
    /// It stays, since some callers catch an unwinding and go on.
    ending: Option<Error>,
}

impl Meter {
    fn is_running(&self) -> bool {
        self.planning > 0 && self.paused == 0
    }

    fn read(&mut self) {
        let now = Usage::now();
        if self.is_running() {
            self.spent.time += now.time - self.last_reading.time;
            self.spent.memory += now.memory - self.last_reading.memory;
        }
        self.last_reading = now;
        self.read_at = Instant::now();
    }

    fn step(&mut self) -> Option<Error> {
        if !self.is_running() {
            return None;
        }
        self.steps = (self.steps + 1) % STEPS_PER_LOOK;
        if self.steps == 0 && self.read_at.elapsed() > READ_EVERY && self.ending.is_none() {
            self.ending = self.check().err();
        }
        self.ending.clone()
    }

    fn check(&mut self) -> Result<()> {
        self.read();
        // It names one allowance, since their number can follow from private tables' files.
        let refuse = |limit: String| {
            let detail = format!("planning the statement takes more than {limit}");
            let hint = "nest less deeply, select fewer expressions, or split the statement";
            Err(Code::TooComplex.refuse(detail, hint).into())
        };
        if self.spent.time > self.allowances {
            return refuse(format!("{SECONDS} s"));
        }
        if self.spent.memory > self.allowances {
            return refuse(format!("{} MiB", BYTES / f64::from(1 << 20)));
        }
        while !(self.is_cancelled)() {
            if self.heavy_turn.is_some() || self.spent.time.max(self.spent.memory) < HEAVY {
                return Ok(());
            }
            self.heavy_turn = Arc::clone(&self.heavy_turns).try_acquire_owned().ok();
            if self.heavy_turn.is_none() {
                std::thread::sleep(10 * READ_EVERY);
            }
        }
        Err(Error::Cancelled)
    }
}

fn with_meter<T>(action: impl FnOnce(&mut Meter) -> T) -> Option<T> {
    METER.with_borrow_mut(|meter| meter.as_mut().map(action))
}

fn checkpoint() {
    if let Some(error) = with_meter(Meter::step).flatten()
        && !std::thread::panicking()
    {
        resume_unwind(Box::new(error));
    }
}

/// Does one statement's `work` on this thread, and survives its panics. `heavy_turns` are its user's.
pub fn run<T>(
    heavy_turns: Arc<Semaphore>,
    is_cancelled: impl Fn() -> bool + 'static,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    recursive::CHECKPOINT.get_or_init(|| checkpoint);
    METER.set(Some(Meter {
        is_cancelled: Box::new(is_cancelled),
        heavy_turns,
        heavy_turn: None,
        allowances: 1.0,
        spent: Usage::default(),
        last_reading: Usage::default(),
        read_at: Instant::now(),
        steps: 0,
        planning: 0,
        paused: 0,
        ending: None,
    }));
    let caught = catch_unwind(AssertUnwindSafe(work));
    let ending = METER.take().and_then(|meter| meter.ending);
    match (ending, caught) {
        (Some(error), _) => Err(error),
        (None, Ok(result)) => result,
        (None, Err(_)) => {
            Err(Error::Internal("the statement panicked; the log names the place".into()))
        }
    }
}

/// Adds so many allowances, for work that is rightly larger than one query's.
pub fn allow(allowances: f64) {
    with_meter(|meter| meter.allowances += allowances);
}

/// A stretch of a statement's work, until this is dropped. Without a meter it does nothing.
#[must_use]
pub struct Span(fn(&mut Meter) -> &mut u32);

/// Planning, which counts. No private row may be read in it, or a refusal could tell of one.
pub fn planning() -> Span {
    Span::open(|meter| &mut meter.planning)
}

/// The reading of files in the middle of planning, which does not count.
pub fn pause() -> Span {
    Span::open(|meter| &mut meter.paused)
}

impl Span {
    fn open(count: fn(&mut Meter) -> &mut u32) -> Self {
        with_meter(|meter| {
            meter.read();
            *count(meter) += 1;
        });
        Self(count)
    }
}

impl Drop for Span {
    fn drop(&mut self) {
        with_meter(|meter| {
            meter.read();
            *(self.0)(meter) -= 1;
            meter.heavy_turn.take_if(|_| meter.planning == 0);
        });
    }
}
