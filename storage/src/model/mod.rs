//! The data model: keys, the slots that they hash to, and their versions. Every layer of this crate
//! uses these types, and they use none of the layers.

mod keys;
mod level;
mod record;
mod slot;
mod timestamp;
mod version;

pub(crate) use keys::{INTERNAL, shared_length, successor};
pub use keys::{Key, Keys};
pub use level::Level;
pub use record::{LeaseId, Record};
pub use slot::{SLOTS, Slot, SlotSet};
pub use timestamp::Timestamp;
pub use version::{Cursor, Head, Stamp, Version};
