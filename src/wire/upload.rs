//! An upload through the root shell, for where rsync cannot work. upload.sh is its other end.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};
use base64::prelude::{BASE64_STANDARD, Engine};
use tokio::time::Instant;

use super::calls::Request;
use super::session::Session;
use super::ssh::copy::Archive;

const SMALLEST_PIECE: u64 = 1 << 14;
const LARGEST_PIECE: u64 = 1 << 21;
/// The lease's pings wait behind a piece, so its size follows the speed of the link.
const TIME_FOR_A_PIECE: Duration = Duration::from_secs(1);

/// Fills the inbox of deploy `id` with the content of `dir`. `limit` bounds the unpacking.
pub async fn through_root_shell(session: &mut Session, id: u32, dir: &Path, limit: Duration) -> Result<()> {
    let (mut archive, mut at, mut size) = (Archive::of(dir)?, 0, 2 * SMALLEST_PIECE);
    loop {
        let piece = archive.next(size).await?;
        if piece.is_empty() {
            break;
        }
        let began = Instant::now();
        session.ask(Request::Receive { id, at, piece: BASE64_STANDARD.encode(&piece) }).await?;
        at += piece.len() as u64;
        size = if began.elapsed() < TIME_FOR_A_PIECE { size * 2 } else { size / 2 };
        size = size.clamp(SMALLEST_PIECE, LARGEST_PIECE);
    }
    let answer = session.stream(&Request::Unpack { id }, limit, &mut |_| {}).await?;
    if answer.status != 0 {
        bail!("the upload cannot be unpacked on the host: {}", answer.text());
    }
    Ok(())
}
