//! The relay's tasks. It can wait for them all, and it does not outlive one that it needs.

use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

#[derive(Clone, Debug, Default)]
pub(crate) struct Tasks {
    tracker: TaskTracker,
    broken: CancellationToken,
}

impl Tasks {
    /// Runs a task that the relay cannot do without: if it panics, the relay is broken.
    pub fn spawn_vital(&self, task: impl Future<Output = ()> + Send + 'static) {
        let broken = self.broken.clone();
        self.tracker.spawn(async move {
            if AssertUnwindSafe(task).catch_unwind().await.is_err() {
                broken.cancel();
            }
        });
    }

    /// Runs a task that serves one client: if it panics, that client's connection closes.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tracker.spawn(task);
    }

    /// Another set of tasks to wait for, whose panics break the same relay.
    pub fn sibling(&self) -> Self {
        Self { tracker: TaskTracker::new(), broken: self.broken.clone() }
    }

    pub fn is_broken(&self) -> bool {
        self.broken.is_cancelled()
    }

    pub async fn broken(&self) {
        self.broken.cancelled().await;
    }

    pub async fn finished(&self) {
        self.tracker.close();
        self.tracker.wait().await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_a_vital_tasks_panic_breaks_the_relay() {
        let tasks = Tasks::default();
        tasks.spawn(async { panic!("in one client's connection") });
        tasks.finished().await;
        assert!(!tasks.is_broken());

        let links = tasks.sibling();
        links.spawn_vital(async { panic!("in a link") });
        links.finished().await;
        assert!(tasks.is_broken());
    }
}
