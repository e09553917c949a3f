//! A cluster's own certificate authority, and the TLS configuration that trusts it alone.

use std::fmt::{self, Display};
use std::sync::Arc;

use evenkeel_common::{Error, Result};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::version::TLS13;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use serde::{Deserialize, Serialize};

/// The name in every member's certificate. Membership is what a certificate proves, not an address.
pub const SERVER_NAME: &str = "evenkeel";

/// What a process needs to be a member of a cluster, in PEM.
#[derive(Clone, Serialize, Deserialize)]
pub struct Credentials {
    /// The authority's certificate.
    pub authority: String,
    /// A certificate that the authority has signed.
    pub certificate: String,
    /// That certificate's private key.
    pub key: String,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Credentials")
    }
}

impl Credentials {
    /// Makes a new authority and has it sign one certificate, which is also valid for `hosts`.
    /// The authority's key is thrown away, so nothing else can ever be signed in its name.
    pub fn generate(hosts: &[String]) -> Result<Self> {
        Self::generate_with(&rcgen::PKCS_ECDSA_P256_SHA256, hosts)
    }

    /// The same for a cluster without clients. Browsers do not take its kind of key, but handshakes are far quicker.
    pub fn for_members_only() -> Result<Self> {
        Self::generate_with(&rcgen::PKCS_ED25519, &[])
    }

    fn generate_with(algorithm: &'static rcgen::SignatureAlgorithm, hosts: &[String]) -> Result<Self> {
        let generate = || {
            let mut authority = CertificateParams::default();
            authority.distinguished_name.push(DnType::CommonName, "evenkeel cluster authority");
            authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
            let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate_for(algorithm)?)?;
            let mut member = CertificateParams::new([&[SERVER_NAME.to_owned()], hosts].concat())?;
            member.distinguished_name.push(DnType::CommonName, SERVER_NAME);
            let key = KeyPair::generate_for(algorithm)?;
            let certificate = member.signed_by(&key, &authority)?.pem();
            Ok::<_, rcgen::Error>(Self { authority: authority.pem(), certificate, key: key.serialize_pem() })
        };
        generate().map_err(unusable)
    }

    fn identity(&self) -> Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)> {
        // The parser's own message could quote a line of the key.
        let key = PrivateKeyDer::from_pem_slice(self.key.as_bytes()).map_err(|_| unusable("the key is not PEM"))?;
        Ok((vec![certificate(&self.certificate)?], key))
    }

    /// TLS for clients, who prove who they are with a token and not with a certificate.
    pub fn tls_for_clients(&self) -> Result<ServerConfig> {
        let (chain, key) = self.identity()?;
        let server =
            ServerConfig::builder_with_provider(crypto()).with_protocol_versions(&[&TLS13]).map_err(unusable)?;
        server.with_no_client_auth().with_single_cert(chain, key).map_err(unusable)
    }

    pub(super) fn tls(&self) -> Result<(ServerConfig, ClientConfig)> {
        let mut roots = RootCertStore::empty();
        roots.add(certificate(&self.authority)?).map_err(unusable)?;
        let (roots, crypto, (chain, key)) = (Arc::new(roots), crypto(), self.identity()?);
        let members_only = WebPkiClientVerifier::builder_with_provider(roots.clone(), crypto.clone()).build();
        let server = ServerConfig::builder_with_provider(crypto.clone()).with_protocol_versions(&[&TLS13]);
        let server = server.map_err(unusable)?.with_client_cert_verifier(members_only.map_err(unusable)?);
        let server = server.with_single_cert(chain.clone(), key.clone_key()).map_err(unusable)?;
        let client = ClientConfig::builder_with_provider(crypto).with_protocol_versions(&[&TLS13]);
        let client = client.map_err(unusable)?.with_root_certificates(roots).with_client_auth_cert(chain, key);
        Ok((server, client.map_err(unusable)?))
    }
}

#[expect(deprecated, reason = "the successor, aws-lc, is a long C build, and QUIC already uses ring")]
fn crypto() -> Arc<rustls::crypto::CryptoProvider> {
    use rustls::crypto::{CryptoProvider, ring};
    // Its own first choice, P-384, takes a millisecond, and every node shakes hands with every other.
    let kx_groups = vec![ring::kx_group::X25519, ring::kx_group::SECP256R1, ring::kx_group::SECP384R1];
    Arc::new(CryptoProvider { kx_groups, ..ring::default_provider() })
}

fn certificate(pem: &str) -> Result<CertificateDer<'static>> {
    CertificateDer::from_pem_slice(pem.as_bytes()).map_err(|_| unusable("a certificate is not PEM"))
}

pub(super) fn unusable(cause: impl Display) -> Error {
    Error::cluster(format!("the cluster's keys are not usable: {cause}"))
}
