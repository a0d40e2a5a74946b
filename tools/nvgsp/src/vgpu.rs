// SPDX-License-Identifier: GPL-2.0 OR MIT

//! vGPU types: the parameters of `VGPU_MGR_INTERNAL_PGPU_ADD_VGPU_TYPE`.

use crate::bytes::{string_at, u32_at, u64_at};
use crate::controls::VGPU_MGR_INTERNAL_PGPU_ADD_VGPU_TYPE;
use crate::{Device, Error};

/// The maximum number of vGPU types, both in one upload and in the firmware.
pub const MAX_TYPES: usize = 64;
/// The size of the parameters: a discard flag, a count at offset 4, and a slot for each type.
pub const SIZE: usize = HEADER + MAX_TYPES * SLOT_SIZE;

const HEADER: usize = 8;
/// The size of `NVA081_CTRL_VGPU_INFO`.
const SLOT_SIZE: usize = 5224;

/// The data type of a field in a vGPU type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// A little-endian number of this many bytes.
    Number(usize),
    /// Text of at most this many bytes, followed by a NUL.
    Text(usize),
    /// Raw data of at most this many bytes.
    Bytes(usize),
}

/// A field of a vGPU type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field {
    /// The field's name, in snake case.
    pub name: &'static str,
    /// The field's data type.
    pub form: Form,
    offset: usize,
}

const fn field(name: &'static str, offset: usize, form: Form) -> Field {
    Field { name, form, offset }
}

const U32: Form = Form::Number(4);
const U64: Form = Form::Number(8);

/// The fields of a vGPU type that [`Types::set`] can set.
pub const FIELDS: &[Field] = &[
    field("id", 0, U32),
    field("name", 4, Form::Text(31)),
    field("class", 36, Form::Text(31)),
    field("signature", 68, Form::Bytes(128)),
    field("license", 196, Form::Text(127)),
    field("max_instances", 324, U32),
    field("heads", 328, U32),
    field("max_resolution_x", 332, U32),
    field("max_resolution_y", 336, U32),
    field("max_pixels", 340, U32),
    field("frame_rate_limit", 344, U32),
    field("cuda", 348, U32),
    field("ecc", 352, U32),
    field("gpu_instance_size", 356, U32),
    field("multi_vgpu", 360, U32),
    field("vdev_id", 368, U64),
    field("pdev_id", 376, U64),
    field("profile_size", 384, U64),
    field("fb_length", 392, U64),
    field("gsp_heap_size", 400, U64),
    field("fb_reservation", 408, U64),
    field("mappable_video_size", 416, U64),
    field("encoder_capacity", 424, U32),
    field("bar1_length", 432, U64),
    field("frame_rate_limiter", 440, U32),
    field("adapter_name", 444, Form::Text(63)),
    field("short_name", 636, Form::Text(63)),
    field("licensed_product", 700, Form::Text(127)),
];

/// The main properties of a vGPU type.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The type's id.
    pub id: u32,
    /// The type's name, such as "H100-4C".
    pub name: String,
    /// The type's class, such as "Compute".
    pub class: String,
    /// How many vGPUs of this type fit on one GPU.
    pub max_instances: u32,
    /// The VRAM of each vGPU, in bytes.
    pub fb_length: u64,
}

/// A list of vGPU types to upload to the firmware.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Types(Vec<u8>);

impl Types {
    /// Creates `count` types whose fields are all zero. Returns `Err(count)` if `count` exceeds
    /// [`MAX_TYPES`].
    pub fn zeroed(count: usize) -> Result<Self, usize> {
        let mut params = [0; SIZE];
        let word = u32::try_from(count).map_err(|_| count)?;
        params[4..HEADER].copy_from_slice(&word.to_le_bytes());
        Self::from_params(&params)
    }

    /// Creates the list from the control's raw parameters. If their count of types exceeds
    /// [`MAX_TYPES`], returns that count as the error.
    pub fn from_params(params: &[u8; SIZE]) -> Result<Self, usize> {
        let types = Self(params.to_vec());
        match types.count() {
            0..=MAX_TYPES => Ok(types),
            count => Err(count),
        }
    }

    /// Returns the control's raw parameters.
    pub fn params(&self) -> &[u8] {
        &self.0
    }

    fn count(&self) -> usize {
        u32_at(&self.0, 4).unwrap_or(0) as usize
    }

    /// Returns whether the upload makes the firmware discard the types that it already has.
    pub fn discards(&self) -> bool {
        self.0[0] != 0
    }

    /// Makes the upload discard the types that the firmware already has.
    pub fn discard_earlier(&mut self) {
        self.0[0] |= 1;
    }

    /// Sets a field of the type at `index`. Returns `None` if there is no such type, or if `value`
    /// does not fit in the field.
    #[must_use]
    pub fn set(&mut self, index: usize, field: &Field, value: &[u8]) -> Option<()> {
        let (Form::Number(size) | Form::Text(size) | Form::Bytes(size)) = field.form;
        let count = self.count();
        let slot = self.0[HEADER..]
            .chunks_mut(SLOT_SIZE)
            .take(count)
            .nth(index)?;
        let room = slot.get_mut(field.offset..)?.get_mut(..size)?;
        let (used, rest) = room.split_at_mut_checked(value.len())?;
        used.copy_from_slice(value);
        rest.fill(0);
        Some(())
    }

    /// Returns a summary of each type.
    pub fn summaries(&self) -> Vec<Summary> {
        let summary = |slot: &[u8]| {
            Some(Summary {
                id: u32_at(slot, 0)?,
                name: string_at(slot, 4, 32)?,
                class: string_at(slot, 36, 32)?,
                max_instances: u32_at(slot, 324)?,
                fb_length: u64_at(slot, 392)?,
            })
        };
        let slots = self.0[HEADER..].chunks(SLOT_SIZE).take(self.count());
        slots.filter_map(summary).collect()
    }
}

impl Device {
    /// Uploads vGPU types to the firmware. This does not create any vGPU.
    pub fn upload_vgpu_types(&self, types: &Types) -> Result<(), Error> {
        self.call(VGPU_MGR_INTERNAL_PGPU_ADD_VGPU_TYPE, types.params())
            .map(drop)
    }
}
