//! Declares a map of keys as a struct.
//!
//! ```text
//! section! {
//!     pub struct HealthCheck {
//!         /// The time between two checks.
//!         pub interval: Duration = duration().default("5s"),
//!     }
//! }
//! ```
//!
//! A field's comment is the description that users see, and after `=` comes its [`Reader`]. The key has the field's
//! name, unless `as "key"` follows that. The fields after a line of `..` are not keys, and start out empty.

use super::{Context, Field, Reader, Schema};
use crate::document::{Fields, Node, Problems};

/// Reads a map, and reports each key that is not one of `keys`.
pub fn open<'a>(node: &'a Node, keys: &[Field], problems: &mut Problems) -> Option<Fields<'a>> {
    node.fields(&Vec::from_iter(keys.iter().map(|key| key.name)), problems)
}

/// Checks a section's keys together, and makes the final value.
type Finish<S, T> = fn(S, &Fields<'_>, &mut Context<'_>) -> Option<T>;

/// A struct that [`section!`] has declared.
pub trait Section: Sized + 'static {
    fn keys() -> &'static [Field];

    /// Reads its keys from a map that may have others too. A wrong value is reported and left at its default.
    fn from_fields(fields: &Fields<'_>, cx: &mut Context<'_>) -> Self;

    /// Replaces the values that the map sets, and keeps the others. That is how a route inherits from its domain.
    fn overridden_by(self, fields: &Fields<'_>, cx: &mut Context<'_>) -> Self;

    fn schema() -> Schema {
        Schema::Object(Self::keys().to_vec())
    }

    fn reader() -> Reader<Self> {
        Self::reader_with(|section, _, _| Some(section))
    }

    fn reader_with<T: 'static>(finish: Finish<Self, T>) -> Reader<T> {
        Self::reader_beside(&[], finish)
    }

    /// For a map that has the keys of another section too.
    fn reader_beside<T: 'static>(others: &[Field], finish: Finish<Self, T>) -> Reader<T> {
        let keys = [Self::keys(), others].concat();
        Reader::new(Schema::Object(keys.clone()), move |node, cx| {
            let fields = open(node, &keys, cx.problems)?;
            finish(Self::from_fields(&fields, cx), &fields, cx)
        })
    }
}

macro_rules! section {
    (@name $field:ident $key:literal) => { $key };
    (@name $field:ident) => { stringify!($field) };
    ($(
        $(#[$attribute:meta])*
        $visibility:vis struct $name:ident {
            $($(#[doc = $description:literal])+ $field_visibility:vis $field:ident $(as $key:literal)?: $type:ty = $reader:expr,)+
            $(.. $($(#[$other_attribute:meta])* $other_visibility:vis $other:ident: $other_type:ty,)+)?
        }
    )+) => {$(
        $(#[$attribute])*
        $visibility struct $name {
            $($(#[doc = $description])+ $field_visibility $field: $type,)+
            $($($(#[$other_attribute])* $other_visibility $other: $other_type,)+)?
        }

        const _: () = {
            use std::sync::LazyLock;
            use $crate::document::{Fields, Location};
            use $crate::schema::{Context, Field, Key, Section};

            impl Section for $name {
                fn keys() -> &'static [Field] {
                    static KEYS: LazyLock<Vec<Field>> = LazyLock::new(|| vec![$(
                        Key::<$type>::from($reader).field(section!(@name $field $($key)?), concat!($($description),+).trim())
                    ),+]);
                    &KEYS
                }

                fn from_fields(fields: &Fields<'_>, cx: &mut Context<'_>) -> Self {
                    Self {
                        $($field: {
                            static KEY: LazyLock<Key<$type>> = LazyLock::new(|| $reader.into());
                            KEY.read(section!(@name $field $($key)?), fields, cx)
                        },)+
                        $($($other: Default::default(),)+)?
                    }
                }

                fn overridden_by(mut self, fields: &Fields<'_>, cx: &mut Context<'_>) -> Self {
                    let own = Self::from_fields(fields, cx);
                    $(if fields.get(section!(@name $field $($key)?)).is_some() {
                        self.$field = own.$field;
                    })+
                    self
                }
            }

            impl Default for $name {
                fn default() -> Self {
                    let nowhere = Location::nowhere();
                    Context::literal(&mut Default::default(), |cx| Self::from_fields(&Fields::empty(&nowhere), cx))
                }
            }
        };
    )+};
}

pub(crate) use section;
