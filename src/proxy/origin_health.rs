//! The health of a domain's origins, as the console and the metrics show it.

use super::domain::Domain;

/// Whether one address of an origin is up.
#[derive(serde::Serialize)]
pub struct OriginHealth {
    pub domain_id: u32,
    pub domain: String,
    /// The route's path, or `None` for the domain's own `origin`.
    pub route: Option<String>,
    pub origin: String,
    /// `None` if its name does not resolve.
    pub address: Option<String>,
    pub is_up: bool,
}

pub fn of(domain: &Domain) -> Vec<OriginHealth> {
    let mut found = Vec::new();
    for (route, origins) in domain.routes.iter().zip(&domain.origins).rev() {
        let endpoints = origins.endpoints();
        for origin in &route.upstream.origins {
            let health = |address, is_up| OriginHealth {
                domain_id: domain.id,
                domain: domain.name.clone(),
                route: route.path.clone(),
                origin: origin.to_string(),
                address,
                is_up,
            };
            let known = found.len();
            let own = endpoints.iter().filter(|endpoint| endpoint.origin == *origin);
            found.extend(own.map(|endpoint| health(Some(endpoint.address.to_string()), endpoint.is_up())));
            found.extend((found.len() == known).then(|| health(None, false)));
        }
    }
    found
}
