#include "tm/plans/endpoint.hpp"

#include <boost/algorithm/string/predicate.hpp>
#include <boost/algorithm/string/trim.hpp>
#include <charconv>
#include <ctime>
#include <iomanip>
#include <mutex>
#include <sstream>

#include "base/net/http.hpp"
#include "tm/flex/request.hpp"

namespace flextx::tm {
namespace {

constexpr std::uint32_t longest_headers = 64 * 1024;
constexpr int most_redirects = 5;
constexpr std::chrono::seconds longest_retry_after = std::chrono::hours(24);
// Less than servers commonly wait. A request that meets the close of its connection has an unknown outcome.
constexpr base::Duration longest_idleness_of_a_connection = std::chrono::seconds(1);

// It is a number of seconds, or a date.
base::Duration read_retry_after(const std::string& text) {
  std::chrono::seconds::rep seconds = 0;
  const std::errc error = std::from_chars(text.data(), text.data() + text.size(), seconds).ec;
  if (error == std::errc::result_out_of_range) return longest_retry_after;
  std::istringstream words(text);
  words.imbue(std::locale::classic());
  if (std::tm date{}; error != std::errc() && words >> std::get_time(&date, "%a, %d %b %Y %H:%M:%S GMT"))
    seconds = timegm(&date) - std::time(nullptr);
  return std::clamp(std::chrono::seconds(seconds), std::chrono::seconds(0), longest_retry_after);
}

// A reply may repeat a part alone: the token of "Bearer TOKEN" or of "session=TOKEN; theme=dark". Or it may
// encode the punctuation. So each run of letters and digits counts too, unless it could be an ordinary word.
void add_secret(std::string_view text, std::vector<std::string>& secrets) {
  constexpr std::size_t longest_word = 15;
  constexpr std::size_t shortest_code = 8;
  constexpr std::string_view alphanumerics = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
  const std::string whole = boost::trim_copy(std::string(text));
  secrets.push_back(whole);
  if (const std::size_t space = whole.find(' '); space != std::string::npos)
    secrets.push_back(whole.substr(space + 1));
  for (std::size_t start = 0, end = 0; start < text.size(); start = end + 1) {
    end = std::min(text.find_first_not_of(alphanumerics, start), text.size());
    const std::string_view run = text.substr(start, end - start);
    const bool has_digit = run.find_first_of("0123456789") != std::string_view::npos;
    if (run.size() > longest_word || (run.size() >= shortest_code && has_digit)) secrets.emplace_back(run);
  }
}

class HttpEndpoint final : public Endpoint {
 public:
  explicit HttpEndpoint(EndpointSettings settings) : settings_(std::move(settings)) {}

  Reply send(const HttpRequest& request, const std::atomic<bool>& cancelled) override {
    const base::Instant deadline = base::deadline_in(settings_.timeout);
    std::vector<std::string> secrets;
    net::HttpRequest message = compose(request, secrets);
    for (int redirects = 0;; ++redirects) {
      net::HttpResponse response = exchange(message, deadline, cancelled);
      message.target = redirects < most_redirects ? target_of_redirect(message, response) : "";
      if (!message.target.empty()) continue;
      return {response.status, std::move(response.body),
              read_retry_after(net::find_header(response.headers, "Retry-After")), std::move(secrets)};
    }
  }

 private:
  using Connection = std::unique_ptr<net::HttpConnection>;

  std::string host() const {
    const std::string whole = net::to_text(settings_.address);
    const bool has_usual_port = settings_.address.port == (settings_.uses_tls ? "443" : "80");
    return has_usual_port ? whole.substr(0, whole.rfind(':')) : whole;
  }

  net::HttpRequest compose(const HttpRequest& request, std::vector<std::string>& secrets) const try {
    net::HttpRequest message{request.method, settings_.path + request.path, host(), request.json};
    if (request.path.starts_with('/') && settings_.path.ends_with('/'))
      message.target.erase(settings_.path.size(), 1);
    if (!message.target.starts_with('/')) message.target.insert(0, "/");
    if (settings_.has_secret_path) add_secret(settings_.path, secrets);
    message.headers = {{"User-Agent", "flextx"}, {"Accept", "application/json"}};
    if (!request.json.empty()) message.headers.emplace_back("Content-Type", "application/json");
    message.headers.insert(message.headers.end(), request.headers.begin(), request.headers.end());
    for (const auto& [name, read_value, is_secret] : settings_.headers) {
      const std::string& value = message.headers.emplace_back(name, read_value()).second;
      if (!flex::fits_header(value)) throw std::runtime_error("its header " + name + " has a line break");
      if (is_secret) add_secret(value, secrets);
    }
    return message;
  } catch (const std::runtime_error& error) {
    throw NotSent(error.what());
  }

  // Empty unless it is one to follow. Only 307 and 308 say that a request which writes has not been carried
  // out, and the headers' secrets are for this host alone.
  std::string target_of_redirect(const net::HttpRequest& request, const net::HttpResponse& response) const {
    const unsigned status = response.status;
    if (status != 307 && status != 308 && (request.method != "GET" || status < 301 || status > 303))
      return "";
    std::string location = net::find_header(response.headers, "Location");
    location.resize(std::min(location.find('#'), location.size()));
    for (const std::string& authority : {host(), net::to_text(settings_.address)}) {
      const std::string origin = (settings_.uses_tls ? "https://" : "http://") + authority;
      if (boost::istarts_with(location, origin + "/")) location.erase(0, origin.size());
    }
    const bool is_path = location.starts_with('/') && !location.starts_with("//");
    return is_path && location.find_first_of(" \t\\") == std::string::npos ? location : "";
  }

  net::HttpResponse exchange(const net::HttpRequest& request, base::Instant deadline,
                             const std::atomic<bool>& cancelled) {
    Connection connection = connect(deadline, cancelled);
    connection->write(request);
    std::optional<net::HttpResponse> response;
    do {
      response = connection->read_response();
      if (!response) throw std::runtime_error("it closed the connection without an answer");
      if (base::has_passed(deadline) && response->status < 200)
        throw std::runtime_error("it did not answer in time");
    } while (response->status < 200);
    if (response->keeps_connection) {
      const std::lock_guard lock(mutex_);
      idle_.emplace_back(std::move(connection), base::deadline_in(longest_idleness_of_a_connection));
    }
    return *std::move(response);
  }

  Connection connect(base::Instant deadline, const std::atomic<bool>& cancelled) try {
    if (cancelled) throw std::runtime_error("it was cancelled");
    std::unique_lock lock(mutex_);
    std::erase_if(idle_, [](const auto& one) {
      return base::has_passed(one.second) || !one.first->stream().is_quiet();
    });
    if (!idle_.empty()) {
      Connection connection = std::move(idle_.back().first);
      idle_.pop_back();
      connection->stream().set_deadline(deadline, &cancelled);
      return connection;
    }
    if (settings_.uses_tls && !tls_) tls_ = net::tls_for_client(settings_.authority);
    const net::Tls tls = tls_;
    lock.unlock();
    net::Stream stream(settings_.address, tls, deadline, &cancelled);
    stream.shake_hands();
    return std::make_unique<net::HttpConnection>(std::move(stream), longest_reply, longest_headers);
  } catch (const std::runtime_error& error) {
    throw NotSent("cannot connect to " + net::to_text(settings_.address) + ": " + error.what());
  }

  const EndpointSettings settings_;
  std::mutex mutex_;
  net::Tls tls_;
  std::vector<std::pair<Connection, base::Instant>> idle_;  // each until then
};

}  // namespace

Endpoints http_endpoints(const std::vector<EndpointSettings>& all) {
  Endpoints endpoints;
  for (const EndpointSettings& one : all) endpoints.emplace(one.name, std::make_shared<HttpEndpoint>(one));
  return endpoints;
}

}  // namespace flextx::tm
