//! The clock, locks and threads, as all of the sources use them.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use tokio::runtime::{Handle, RuntimeFlavor};

pub const SECOND: u64 = 1_000_000_000;

/// How long the average async worker has been busy. A runtime of one thread also runs its owner's
/// work there, so that says nothing of the receiver.
pub fn busy_so_far() -> Duration {
    let runtime = Handle::current();
    if runtime.runtime_flavor() != RuntimeFlavor::MultiThread {
        return Duration::ZERO;
    }
    let metrics = runtime.metrics();
    let each = (0..metrics.num_workers()).map(|worker| metrics.worker_total_busy_duration(worker));
    each.sum::<Duration>() / metrics.num_workers() as u32
}

pub fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

pub fn now_ns() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, nanos)
}

/// A panic while one window was read must not stop all receiving.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs `work` off the async workers.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(value) => value,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and will drop this task too.
        Err(Err(_)) => std::future::pending().await,
    }
}
