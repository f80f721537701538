//! Compressed runs of frames on a stream.
//!
//! A run is cut into blocks, without regard to its frames. Each block has four bytes like a frame's length, but
//! with the top bit set, and then that many bytes in LZ4's block format. The first release cannot read them.

use std::io;

use bytes::{Buf, BytesMut};

const IS_BLOCK: u32 = 1 << 31;
const HEADER_BYTES: usize = 4;
/// A block holds at most this much, so that a thin link shows progress and a reader's work is bounded.
const BLOCK_BYTES: usize = 64 << 10;
/// Less than this would not save a packet.
const RUN_BYTES_MIN: usize = 1500;

/// Returns frames that [`append_frame`](super::append_frame) has made in a shorter form, if that saves an eighth.
pub fn compress(frames: Vec<u8>) -> Vec<u8> {
    if frames.len() < RUN_BYTES_MIN {
        return frames;
    }
    let (mut blocks, mut taken) = (Vec::new(), 0);
    for part in frames.chunks(BLOCK_BYTES) {
        let block = lz4_flex::block::compress(part);
        blocks.extend((IS_BLOCK | block.len() as u32).to_le_bytes());
        blocks.extend(block);
        taken += part.len();
        if blocks.len() > taken - taken / 8 {
            return frames;
        }
    }
    blocks
}

/// Whether the bytes start with the header of a block, if they are enough to tell.
pub(super) fn is_block(bytes: &[u8]) -> Option<bool> {
    Some(u32::from_le_bytes(*bytes.first_chunk()?) & IS_BLOCK != 0)
}

/// Takes the block that `bytes` start with, and appends its contents. Returns false if it is not whole yet.
pub(super) fn expand(bytes: &mut BytesMut, contents: &mut BytesMut) -> io::Result<bool> {
    let Some(header) = bytes.first_chunk() else { return Ok(false) };
    let length = (u32::from_le_bytes(*header) & !IS_BLOCK) as usize;
    if length > lz4_flex::block::get_maximum_output_size(BLOCK_BYTES) {
        return Err(io::Error::new(
            io::ErrorKind::InvalidData,
            format!("a block of {length} bytes is too long"),
        ));
    }
    let Some(block) = bytes.get(HEADER_BYTES..HEADER_BYTES + length) else { return Ok(false) };
    let start = contents.len();
    contents.resize(start + BLOCK_BYTES, 0);
    let count = lz4_flex::block::decompress_into(block, &mut contents[start..])
        .map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))?;
    contents.truncate(start + count);
    bytes.advance(HEADER_BYTES + length);
    Ok(true)
}
