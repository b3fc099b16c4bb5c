//! Tells systemd how the relay is doing. Run in any other way, this does nothing.

use std::time::Duration;

#[derive(Clone, Copy)]
pub(super) enum News {
    Ready,
    /// Ready again, with the route file as it was.
    ReloadFailed,
    Reloading,
    Stopping,
    Alive,
}

#[cfg(unix)]
pub(super) fn tell(news: News) {
    use sd_notify::NotifyState;
    let states = match news {
        News::Ready => vec![NotifyState::Ready, NotifyState::Status("")],
        News::ReloadFailed => {
            vec![NotifyState::Ready, NotifyState::Status("The last reload failed, and changed nothing")]
        }
        News::Reloading => [NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now()).collect(),
        News::Stopping => vec![NotifyState::Stopping],
        News::Alive => vec![NotifyState::Watchdog],
    };
    if let Err(error) = sd_notify::notify(&states) {
        tracing::debug!("systemd cannot be told: {error}");
    }
}

#[cfg(not(unix))]
pub(super) fn tell(_: News) {}

/// Feeds the watchdog. It is a task like those that serve requests, so it stops if they hang.
pub(super) async fn feed_watchdog() {
    #[cfg(unix)]
    let limit: Option<Duration> = sd_notify::watchdog_enabled();
    #[cfg(not(unix))]
    let limit: Option<Duration> = None;
    let Some(limit) = limit else { return };
    loop {
        tell(News::Alive);
        tokio::time::sleep(limit / 3).await;
    }
}
