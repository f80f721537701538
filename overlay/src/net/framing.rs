//! Frames on a stream: a length of four bytes, little-endian, then that many encoded bytes.

use std::io;

use bytes::{Buf, BytesMut};
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use pulsetree_base::codec;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::compression;

const LENGTH_BYTES: usize = 4;
const READ_BYTES: usize = 64 << 10;
/// After a frame that is larger than this, a link gives its buffer back.
const KEPT_BYTES_MAX: usize = 8 * READ_BYTES;

/// Encodes the frame in place, which saves a copy.
pub fn append_frame<T: Serialize>(frame: &T, bytes: &mut Vec<u8>) {
    let start = bytes.len();
    bytes.extend([0; LENGTH_BYTES]);
    codec::encode_into(frame, bytes);
    let length = (bytes.len() - start - LENGTH_BYTES) as u32;
    bytes[start..start + LENGTH_BYTES].copy_from_slice(&length.to_le_bytes());
}

pub(super) async fn write_frame<T: Serialize>(
    stream: &mut (impl AsyncWrite + Unpin),
    frame: &T,
) -> io::Result<()> {
    let mut bytes = Vec::new();
    append_frame(frame, &mut bytes);
    stream.write_all(&bytes).await?;
    stream.flush().await
}

/// Reads one frame and not a byte more.
pub(super) async fn read_frame<T: DeserializeOwned>(
    stream: &mut (impl AsyncRead + Unpin),
    bytes_max: usize,
) -> io::Result<T> {
    let mut prefix = [0; LENGTH_BYTES];
    stream.read_exact(&mut prefix).await?;
    let mut bytes = vec![0; length(prefix, bytes_max)?];
    stream.read_exact(&mut bytes).await?;
    decode(&bytes)
}

fn length(prefix: [u8; LENGTH_BYTES], bytes_max: usize) -> io::Result<usize> {
    match u32::from_le_bytes(prefix) as usize {
        length if length > bytes_max => Err(io::Error::new(
            io::ErrorKind::InvalidData,
            format!("a frame of {length} bytes is too long"),
        )),
        length => Ok(length),
    }
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    codec::decode(bytes).map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
}

/// Reads frames in bulk. A `FramedRead` would not tell of a read that brings only a part of a frame,
/// and on a thin link that is the only sign of life.
pub(super) struct FrameReader<R> {
    stream: R,
    scratch: Box<[u8]>,
    unframed: BytesMut,
    /// The contents of compressed blocks, as far as they are not yet a whole frame.
    expanded: BytesMut,
}

impl<R: AsyncRead + Unpin> FrameReader<R> {
    pub fn new(stream: R) -> Self {
        Self {
            stream,
            scratch: vec![0; READ_BYTES].into(),
            unframed: BytesMut::new(),
            expanded: BytesMut::new(),
        }
    }

    /// Reads once, and returns the frames that are now whole, if any.
    pub async fn next<T: DeserializeOwned>(&mut self) -> io::Result<Vec<T>> {
        match self.stream.read(&mut self.scratch).await? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            count => self.unframed.extend_from_slice(&self.scratch[..count]),
        }
        let mut frames = Vec::new();
        loop {
            match compression::is_block(&self.unframed) {
                Some(true) if compression::expand(&mut self.unframed, &mut self.expanded)? => {
                    while take_frame(&mut self.expanded, &mut frames)? {}
                }
                Some(false) if take_frame(&mut self.unframed, &mut frames)? => {}
                _ => return Ok(frames),
            }
        }
    }
}

/// Moves the frame that `bytes` start with, if it is whole, and returns whether it was.
fn take_frame<T: DeserializeOwned>(bytes: &mut BytesMut, frames: &mut Vec<T>) -> io::Result<bool> {
    let Some(prefix) = bytes.first_chunk() else { return Ok(false) };
    let end = LENGTH_BYTES + length(*prefix, codec::BYTES_MAX)?;
    let Some(frame) = bytes.get(LENGTH_BYTES..end) else {
        bytes.reserve(end - bytes.len());
        return Ok(false);
    };
    frames.push(decode(frame)?);
    bytes.advance(end);
    if end > KEPT_BYTES_MAX {
        *bytes = BytesMut::from(&bytes[..]);
    }
    Ok(true)
}

#[cfg(test)]
mod tests {
    use futures::executor::block_on;

    use super::*;

    #[test]
    fn frames_survive_being_split_across_reads() {
        let sent: Vec<String> = [0, 5, 3 * READ_BYTES, 1].map(|size| "x".repeat(size)).into();
        let mut bytes = Vec::new();
        for frame in &sent {
            append_frame(frame, &mut bytes);
        }
        let mut reader = FrameReader::new(bytes.as_slice());
        let mut received: Vec<String> = Vec::new();
        while let Ok(frames) = block_on(reader.next()) {
            received.extend::<Vec<String>>(frames);
        }
        assert_eq!(received, sent);
    }

    #[test]
    fn compressed_and_plain_runs_mix_and_random_bytes_stay_plain() {
        let mut rng = fastrand::Rng::with_seed(16);
        let (mut sent, mut stream) = (Vec::new(), Vec::new());
        for _ in 0..60 {
            let (mut run, is_random) = (Vec::new(), rng.bool());
            for _ in 0..rng.u8(1..4) {
                let mut frame = vec![7u8; 1 << rng.u8(..19)];
                if is_random {
                    rng.fill(&mut frame);
                }
                append_frame(&frame, &mut run);
                sent.push(frame);
            }
            let shorter = compression::compress(run.clone());
            assert!(if is_random || run.len() < 1500 {
                shorter == run
            } else {
                shorter.len() < run.len() / 8
            });
            stream.extend(shorter);
        }
        let (mut reader, mut received) = (FrameReader::new(stream.as_slice()), Vec::new());
        while let Ok(frames) = block_on(reader.next()) {
            received.extend::<Vec<Vec<u8>>>(frames);
        }
        assert!(received == sent);
    }

    #[test]
    fn a_damaged_block_is_an_error_and_no_panic() {
        let (mut rng, mut run) = (fastrand::Rng::with_seed(17), Vec::new());
        append_frame(&"some words ".repeat(9000), &mut run);
        let sound = compression::compress(run);
        let is_refused = |_: &u32| {
            let (mut damaged, at) = (sound.clone(), rng.usize(..sound.len()));
            damaged[at] = rng.u8(..);
            block_on(FrameReader::new(damaged.as_slice()).next::<String>()).is_err()
        };
        assert!((0..500).filter(is_refused).count() > 0);
    }

    #[test]
    fn an_overlong_frame_is_refused_before_it_is_read() {
        for prefix in [[0xff; 4], [0x7f; 4]] {
            let error = block_on(FrameReader::new(prefix.as_slice()).next::<u8>()).unwrap_err();
            assert_eq!(error.kind(), io::ErrorKind::InvalidData);
        }
    }
}
