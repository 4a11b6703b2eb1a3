//! Which proxy a request goes through.

use blindwall_lists::{parse_address, parse_range};
use ureq::{Proxy, ProxyProtocol};
use url::Url;

use crate::error::Cause;
use crate::options::FetchOptions;

/// Chooses as curl does. The client's own choice would ignore the URL's scheme.
pub fn choose(
    url: &Url,
    options: &FetchOptions,
    environment: impl Fn(&str) -> Option<String>,
) -> Result<Option<Proxy>, Cause> {
    let variable = |name: &str| {
        let value = environment(name).or_else(|| environment(&name.to_ascii_uppercase()));
        value.filter(|value| !value.is_empty())
    };
    let host = url.host_str().unwrap_or_default();
    let address = match &options.proxy {
        Some(address) => Some(address.clone()),
        None if variable("no_proxy").is_some_and(|hosts| is_exempt(host, &hosts)) => None,
        None => variable(&format!("{}_proxy", url.scheme())).or_else(|| variable("all_proxy")),
    };
    let Some(address) = address else { return Ok(None) };
    match Proxy::new(&address) {
        Ok(proxy) if matches!(proxy.protocol(), ProxyProtocol::Http | ProxyProtocol::Https) => {
            Ok(Some(proxy))
        }
        _ => Err(Cause::Setting("the proxy must be an http:// or https:// URL".into())),
    }
}

fn is_exempt(host: &str, no_proxy: &str) -> bool {
    no_proxy.to_ascii_lowercase().split([',', ' ']).any(|pattern| {
        let domain = pattern.trim_start_matches(['*', '.']);
        match (parse_address(host), parse_range(pattern)) {
            _ if pattern == "*" => true,
            (Ok(address), written) => written.is_ok_and(|written| written.range.contains(address)),
            _ => host == domain || !domain.is_empty() && host.ends_with(&format!(".{domain}")),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(url: &str, variables: &[(&str, &str)]) -> Option<String> {
        let environment = |name: &str| {
            variables.iter().find(|(key, _)| *key == name).map(|(_, value)| value.to_string())
        };
        let proxy = choose(&url.parse().unwrap(), &FetchOptions::default(), environment);
        proxy.unwrap().map(|proxy| proxy.host().into())
    }

    #[test]
    fn the_environment_names_a_proxy_for_each_scheme() {
        let variables = [("HTTPS_PROXY", "secure:3128"), ("all_proxy", "http://any")];
        assert_eq!(chosen("https://feed.example/", &variables).as_deref(), Some("secure"));
        assert_eq!(chosen("http://feed.example/", &variables).as_deref(), Some("any"));
        assert_eq!(chosen("http://feed.example/", &variables[..1]), None);
    }

    #[test]
    fn no_proxy_covers_subdomains_and_networks() {
        let variables = [("all_proxy", "any"), ("NO_PROXY", "feed.example, 192.0.2.0/24,::1,")];
        for host in ["feed.example", "www.feed.example", "192.0.2.9", "[::1]"] {
            assert_eq!(chosen(&format!("https://{host}/"), &variables), None, "{host}");
        }
        for host in ["badfeed.example", "198.51.100.1"] {
            assert!(chosen(&format!("https://{host}/"), &variables).is_some(), "{host}");
        }
    }
}
