#include "rm_adapters/common/url.hpp"

#include <algorithm>
#include <boost/url/encode.hpp>
#include <boost/url/parse.hpp>
#include <boost/url/parse_query.hpp>
#include <boost/url/rfc/unreserved_chars.hpp>

#include "xa/code.hpp"

namespace flextx::rm {
namespace {

std::string join(std::initializer_list<std::string_view> words) {
  std::string text;
  for (const std::string_view word : words) text.append(text.empty() ? "" : ", ").append(word);
  return text;
}

void read_options(boost::urls::params_encoded_view parameters, Url& url) {
  for (const auto& parameter : parameters) {
    if (!parameter.key.empty()) url.options[parameter.key.decode()] = parameter.value.decode();
  }
}

// An '@' after "host:port" means that a '/', '?' or '#' in the password has cut the URL in the wrong place.
bool is_cut_short(std::string_view text) {
  const std::string_view rest = text.substr(text.find("//") + 2);
  const std::string_view authority = rest.substr(0, rest.find_first_of("/?#"));
  const std::size_t at = rest.find('@');
  if (std::ranges::count(authority, '@') > 1) return true;
  return authority.find(':') != std::string_view::npos && at != std::string_view::npos &&
         at > authority.size();
}

}  // namespace

void bad_url(const std::string& problem) { throw xa::Failure(xa::Code::invalid, problem); }

std::string percent_encode(std::string_view text) {
  return boost::urls::encode(text, boost::urls::unreserved_chars);
}

std::vector<std::string> split_by_host(std::string_view text) {
  const std::size_t slashes = text.find("://");
  if (slashes == std::string_view::npos || is_cut_short(text)) return {std::string(text)};
  const std::size_t end = std::min(text.find_first_of("/?#", slashes + 3), text.size());
  const std::size_t at = text.substr(0, end).rfind('@');
  const std::size_t start = at == std::string_view::npos ? slashes + 3 : at + 1;
  std::vector<std::string> urls;
  for (std::size_t from = start; from <= end;) {
    const std::string_view host = text.substr(from, std::min(text.find(',', from), end) - from);
    if (host.size() < end - start && (host.empty() || host.starts_with(':')))
      bad_url("the URL's list of hosts has one without a name; write host:port,host:port");
    urls.push_back(std::string(text.substr(0, start)).append(host).append(text.substr(end)));
    from += host.size() + 1;
  }
  return urls;
}

Url Url::parse(std::string_view text) {
  const auto parsed = boost::urls::parse_uri(text);
  if (!parsed || !parsed->has_authority() || parsed->has_fragment() || is_cut_short(text)) {
    bad_url(
        "the URL is malformed; write scheme://user:password@host:port/database, and percent-encode spaces "
        "and any of @ : / ? # % within a part");
  }
  Url url{parsed->scheme(),       parsed->user(),        std::nullopt,
          parsed->host_address(), parsed->port_number(), parsed->path()};
  if (parsed->has_password()) url.password = parsed->password();
  if (!parsed->port().empty() && url.port == 0) bad_url("the URL's port is out of range; use 1 to 65535");
  read_options(parsed->encoded_params(), url);
  return url;
}

Url Url::parse_file(std::string_view text) {
  const std::size_t colon = text.find(':');
  Url url{std::string(text.substr(0, colon))};
  std::string_view rest = colon == std::string_view::npos ? "" : text.substr(colon + 1);
  if (const std::size_t question = rest.find('?'); question != std::string_view::npos) {
    const auto parameters = boost::urls::parse_query(rest.substr(question + 1));
    if (!parameters) bad_url("the URL's options are malformed; write ?name=value&name=value");
    read_options(*parameters, url);
    rest = rest.substr(0, question);
  }
  if (rest.starts_with("//")) rest.remove_prefix(2);
  const auto encoded = boost::urls::make_pct_string_view(rest);
  if (!encoded) bad_url("the URL has a stray %; write it as %25");
  url.path = encoded->decode();
  if (url.path.find('\0') != std::string::npos) bad_url("the URL's path holds a NUL byte; remove it");
  return url;
}

void Url::allow_options(std::initializer_list<std::string_view> known) const {
  for (const auto& [name, value] : options) {
    if (std::ranges::count(known, name) == 0)
      bad_url("the URL has the unknown option '" + name + "'; use " + join(known));
  }
}

std::string Url::option(std::string_view name, std::initializer_list<std::string_view> choices) const {
  const auto found = options.find(name);
  if (found == options.end()) return "";
  if (choices.size() > 0 && std::ranges::count(choices, found->second) == 0) {
    bad_url("the URL's option " + found->first + " is '" + found->second + "'; use one of " + join(choices));
  }
  return found->second;
}

}  // namespace flextx::rm
