//! The parts of the configuration that an expression is compiled against.

use super::list::Lists;
use crate::facts::geo::{Geo, GeoField};
use crate::facts::predefined::{PredefinedTag, TagSource};

/// The named lists and GeoIP databases that an expression may refer to.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub lists: &'a Lists,
    pub geo: &'a Geo,
    /// Different for each configuration that is loaded, so that what was compiled against other lists is not reused.
    pub id: u64,
}

impl Scope<'_> {
    /// Whether any request could get the tag. A network tag needs a list, a database or built-in data.
    pub fn supplies(&self, tag: &PredefinedTag) -> bool {
        !tag.reads_list()
            || self.lists.contains_key(tag.name)
            || matches!(tag.source, TagSource::Network(network) if self.geo.supplies(GeoField::Network(network)))
    }
}
