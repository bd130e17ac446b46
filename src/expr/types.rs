//! The static types of the rule language.

use cel::Value;

/// The type of an expression, as the checker infers it.
#[derive(Clone, Debug, PartialEq, strum::Display)]
pub enum Type {
    #[strum(to_string = "a boolean")]
    Bool,
    #[strum(to_string = "an integer")]
    Int,
    #[strum(to_string = "an unsigned integer")]
    UInt,
    #[strum(to_string = "a decimal number")]
    Double,
    #[strum(to_string = "a string")]
    Text,
    #[strum(to_string = "bytes")]
    Bytes,
    #[strum(to_string = "null")]
    Null,
    #[strum(to_string = "a duration")]
    Duration,
    #[strum(to_string = "a timestamp")]
    Timestamp,
    /// The type of a type, which is what `type()` gives.
    #[strum(to_string = "a type")]
    Meta,
    #[strum(to_string = "a list")]
    List(Box<Type>),
    /// A map, with the type of its keys and the type of its values.
    #[strum(to_string = "a map")]
    Map(Box<Type>, Box<Type>),
    /// A type that is known only when the expression runs.
    #[strum(to_string = "a value")]
    Dyn,
}

impl Type {
    pub fn list(item: Self) -> Self {
        Self::List(item.into())
    }

    pub fn of(scalar: &Value) -> Self {
        match scalar {
            Value::Bool(_) => Self::Bool,
            Value::Int(_) => Self::Int,
            Value::UInt(_) => Self::UInt,
            Value::Float(_) => Self::Double,
            Value::String(_) => Self::Text,
            Value::Bytes(_) => Self::Bytes,
            Value::Null => Self::Null,
            _ => Self::Dyn,
        }
    }

    /// The type that all of `types` share, or `Dyn` if they differ.
    pub fn common<'a>(types: impl IntoIterator<Item = &'a Self>) -> Self {
        let mut types = types.into_iter();
        types.next().filter(|first| types.all(|other| other == *first)).cloned().unwrap_or(Self::Dyn)
    }

    pub fn is_number(&self) -> bool {
        matches!(self, Self::Int | Self::UInt | Self::Double)
    }

    /// Whether a value of this type can stand where `wanted` is expected.
    pub fn fits(&self, wanted: &Self) -> bool {
        *self == Self::Dyn || *wanted == Self::Dyn || std::mem::discriminant(self) == std::mem::discriminant(wanted)
    }

    /// Whether values of the two types can ever be equal.
    pub fn compares_with(&self, other: &Self) -> bool {
        self.fits(other) || self.is_number() && other.is_number()
    }
}
