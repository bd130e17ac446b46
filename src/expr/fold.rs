//! Case folding: normalises text so that it compares without regard to case.

use std::borrow::Cow;

/// The normalisation that is applied to two texts before they are compared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Fold {
    #[default]
    Exact,
    Lower,
    Upper,
    /// Lower case, with underscores as spaces.
    Words,
    /// What `lowerAscii()` does.
    LowerAscii,
}

impl Fold {
    pub fn apply(self, text: Cow<'_, str>) -> Cow<'_, str> {
        let is_lower = || !text.bytes().any(|byte| byte.is_ascii_uppercase() || !byte.is_ascii());
        match self {
            Self::Lower if !is_lower() => text.to_lowercase().into(),
            Self::LowerAscii if !is_lower() => text.to_ascii_lowercase().into(),
            Self::Words if !is_lower() || text.contains('_') => text.to_lowercase().replace('_', " ").into(),
            Self::Upper if text.bytes().any(|byte| byte.is_ascii_lowercase()) => text.to_ascii_uppercase().into(),
            _ => text,
        }
    }
}
