//! Waiting for the user to stop a command.

/// Returns a future that completes at Ctrl-C or SIGTERM. The handlers are installed by this call,
/// so a signal that arrives before the first poll is not lost.
pub fn interruption() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
