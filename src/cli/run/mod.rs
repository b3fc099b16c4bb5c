//! `melrelay run`

mod systemd;

use std::path::{Path, PathBuf};

use super::{
    Exit, block_on,
    logging::Logging,
    signals::{Order, Signals},
};
use crate::{Relay, RouteFile, telemetry::capture::Capture};
use systemd::News;

/// Run the relay
///
/// SIGHUP reloads the route file with no request lost; a file with errors changes nothing.
/// SIGTERM or Ctrl-C answers the requests in hand and then closes the connections.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  melrelay run plant.toml\n  melrelay run plant.toml -v      show each request")]
pub(super) struct Arguments {
    /// The route file
    file: PathBuf,
    /// Write the frames of both sides to a pcapng file for Wireshark, with passwords blanked
    #[arg(long, value_name = "FILE")]
    capture: Option<PathBuf>,
    /// When the capture reaches this size it is renamed to FILE.1, and a new one is begun
    #[arg(long, value_name = "MB", default_value_t = 64, requires = "capture", value_parser = clap::value_parser!(u64).range(1..=100_000))]
    capture_size: u64,
    #[command(flatten)]
    logging: Logging,
}

pub(super) fn main(arguments: &Arguments) -> Result<(), Exit> {
    let file = RouteFile::load(&arguments.file)?;
    let _log = arguments.logging.start();
    let open = |path: &PathBuf| {
        Capture::open(path, arguments.capture_size * 1_000_000)
            .map_err(|error| Exit::failure(format!("cannot capture to {}: {error}", path.display())))
    };
    let (capture, _guard) = arguments.capture.as_ref().map(open).transpose()?.unzip();
    block_on(file.threads, serve(&arguments.file, file, capture))
}

async fn serve(path: &Path, file: RouteFile, capture: Option<Capture>) -> Result<(), Exit> {
    let (mut signals, threads) = (Signals::listen()?, file.threads);
    warn_of_hazards(&file);
    let mut relay = Relay::builder().capture(capture).start(&file).await?;
    tracing::info!("{} is running", file.name);
    drop(file);
    systemd::tell(News::Ready);
    tokio::spawn(systemd::feed_watchdog());
    loop {
        tokio::select! {
            () = relay.broken() => return Err(Exit::failure("a task of the relay has panicked; it stops so that it can be restarted")),
            order = signals.next() => match order {
                Order::Reload => {
                    systemd::tell(News::Reloading);
                    let reloaded = reload(&mut relay, path, threads).await;
                    match &reloaded {
                        Ok(()) => tracing::info!("reloaded {}", path.display()),
                        Err(why) => tracing::error!("the reload failed, and nothing has changed:\n{why}"),
                    }
                    systemd::tell(if reloaded.is_ok() { News::Ready } else { News::ReloadFailed });
                }
                Order::Stop => break,
            },
        }
    }
    systemd::tell(News::Stopping);
    tracing::info!("stopping once the requests in hand are answered");
    let second_order = async { while signals.next().await != Order::Stop {} };
    tokio::select! {
        () = relay.stop() => tracing::info!("stopped"),
        () = second_order => tracing::warn!("stopped at once"),
    }
    Ok(())
}

async fn reload(relay: &mut Relay, path: &Path, threads: usize) -> Result<(), Box<dyn std::error::Error>> {
    // A large file takes a while to read, and requests go on meanwhile.
    let path = path.to_owned();
    let file = tokio::task::spawn_blocking(move || RouteFile::load(path)).await??;
    relay.reload(&file).await?;
    warn_of_hazards(&file);
    if file.threads != threads {
        tracing::warn!("`threads` changes only with a restart");
    }
    Ok(())
}

fn warn_of_hazards(file: &RouteFile) {
    for warning in file.warnings() {
        tracing::warn!("{warning}");
    }
}
