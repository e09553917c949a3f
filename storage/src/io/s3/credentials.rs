//! Where the keys for S3 come from: a role if one is asked for, or else the environment, or else a profile.
//!
//! A role's keys come from a service on the network, so it is never tried unasked.

use std::io::Write;
use std::os::fd::AsRawFd;
use std::sync::{Arc, LazyLock};

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Setting, AwsCredential, AwsCredentialProvider};
use object_store::client::{HttpClient, HttpConnector, ReqwestConnector};
use object_store::{ClientOptions, RetryConfig, StaticCredentialProvider};

use super::profile::Profile;
use super::variable;

const ROLE: &str = "EVENKEEL_S3_ROLE";
const ROLE_RETRIES_MAX: usize = 3;
const KEYS: [&str; 3] = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"];

/// None if requests are not to be signed.
pub fn find(profile: &Result<Profile, String>, region: &str) -> Result<Option<AwsCredentialProvider>, String> {
    let fixed = |[key_id, secret_key, token]: [Option<String>; 3]| {
        let keys = AwsCredential { key_id: key_id?, secret_key: secret_key?, token };
        Some(Arc::new(StaticCredentialProvider::new(keys)) as AwsCredentialProvider)
    };
    if let Some(role) = variable(ROLE) {
        return of_role(&role, region).map(Some);
    }
    let in_environment = fixed(KEYS.map(variable));
    if in_environment.is_some() || variable("AWS_SKIP_SIGNATURE").as_deref() == Some("true") {
        return Ok(in_environment);
    }
    let profile = profile.as_ref()?;
    let unsupported = ["role_arn", "sso_session", "sso_start_url", "credential_process"];
    if let Some(key) = unsupported.into_iter().find(|key| profile.get(key).is_some()) {
        let name = &profile.name;
        return Err(format!(
            "the AWS profile '{name}' has {key}, which is not supported; `aws configure export-credentials` gives its keys"
        ));
    }
    let in_profile = fixed(KEYS.map(|name| profile.get(&name.to_lowercase())));
    in_profile.map(Some).ok_or(format!(
        "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, or {ROLE} to use a role, or \
         AWS_SKIP_SIGNATURE=true for a public bucket"
    ))
}

/// The library takes the first source that it has settings for, and the instance's role if there is none. So it is given
/// the settings of one source only, and each is checked to be there.
fn of_role(role: &str, region: &str) -> Result<AwsCredentialProvider, String> {
    let required = |name| variable(name).ok_or(format!("{ROLE}={role} needs {name}")).map(Some);
    let settings = match (role, variable("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI")) {
        ("web-identity", _) => vec![
            (Setting::WebIdentityTokenFile, required("AWS_WEB_IDENTITY_TOKEN_FILE")?),
            (Setting::RoleArn, required("AWS_ROLE_ARN")?),
            (Setting::RoleSessionName, variable("AWS_ROLE_SESSION_NAME")),
            (Setting::StsEndpoint, variable("AWS_ENDPOINT_URL_STS")),
        ],
        ("container", Some(path)) => vec![(Setting::ContainerCredentialsRelativeUri, Some(path))],
        ("container", None) => vec![
            (Setting::ContainerCredentialsFullUri, required("AWS_CONTAINER_CREDENTIALS_FULL_URI")?),
            (Setting::ContainerAuthorizationTokenFile, Some(container_token_file()?)),
        ],
        ("instance", _) => {
            let endpoint = variable("AWS_EC2_METADATA_SERVICE_ENDPOINT");
            vec![(Setting::MetadataEndpoint, endpoint.map(|url| url.trim_end_matches('/').to_owned()))]
        }
        _ => return Err(format!("{ROLE} must be web-identity, container or instance, and not '{role}'")),
    };
    let retry = RetryConfig { max_retries: ROLE_RETRIES_MAX, ..RetryConfig::default() };
    // The library makes a provider only as part of a client. This one's bucket is never asked for anything.
    let builder = AmazonS3Builder::new().with_bucket_name("none").with_region(region).with_retry(retry);
    let settings = settings.into_iter().filter_map(|(setting, value)| Some((setting, value?)));
    let builder = settings.fold(builder, |builder, (setting, value)| builder.with_config(setting, value));
    Ok(builder.with_http_connector(AnyScheme).build().map_err(|cause| cause.to_string())?.credentials().clone())
}

/// The tokens that are presented to get a role's keys.
pub fn proofs() -> Vec<String> {
    let files = ["AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"];
    let in_files = files.into_iter().filter_map(|name| std::fs::read_to_string(variable(name)?).ok());
    in_files.chain(variable("AWS_CONTAINER_AUTHORIZATION_TOKEN")).collect()
}

/// The library reads the token from a file, so one that is in the environment is put in a file without a name.
fn container_token_file() -> Result<String, String> {
    static FILE: LazyLock<std::io::Result<std::fs::File>> = LazyLock::new(|| {
        let mut file = tempfile::tempfile()?;
        file.write_all(variable("AWS_CONTAINER_AUTHORIZATION_TOKEN").unwrap_or_default().as_bytes()).map(|()| file)
    });
    let unnamed = || FILE.as_ref().map(|file| format!("/dev/fd/{}", file.as_raw_fd())).map_err(ToString::to_string);
    variable("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE").map_or_else(unnamed, Ok)
}

/// Lets an endpoint that is written with `http://` be used for STS, as it can be for S3.
#[derive(Debug)]
struct AnyScheme;

impl HttpConnector for AnyScheme {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        ReqwestConnector::default().connect(&options.clone().with_allow_http(true))
    }
}
