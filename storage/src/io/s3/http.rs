//! Plain HTTP requests, on the store's threads.

use std::time::Duration;

use super::wait_for;

const TIME_MAX: Duration = Duration::from_secs(30);
const BODY_BYTES_MAX: usize = 256 << 20;

/// Gets a URL, or posts a form to it. Returns the status and the body. A redirect is not followed.
pub fn request(url: String, bearer: Option<String>, form: Option<String>) -> Result<(u16, Vec<u8>), String> {
    super::install_cryptography();
    let send = async move {
        let client =
            reqwest::Client::builder().timeout(TIME_MAX).redirect(reqwest::redirect::Policy::none()).build()?;
        let request = match form {
            Some(form) => client.post(url).header("content-type", "application/x-www-form-urlencoded").body(form),
            None => client.get(url),
        };
        let (mut response, mut body) =
            (bearer.into_iter().fold(request, |it, token| it.bearer_auth(token)).send().await?, Vec::new());
        while body.len() <= BODY_BYTES_MAX
            && let Some(piece) = response.chunk().await?
        {
            body.extend_from_slice(&piece);
        }
        Ok::<_, reqwest::Error>((response.status().as_u16(), body))
    };
    wait_for(async {
        send.await.map_err(|error| {
            let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
            causes.last().map_or_else(String::new, ToString::to_string)
        })
    })
}
