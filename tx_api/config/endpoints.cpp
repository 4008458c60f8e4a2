#include <algorithm>

#include "base/text.hpp"
#include "tm/flex/request.hpp"
#include "tx_api/config/sections.hpp"

namespace flextx::api {
namespace {

constexpr int most_connections = 1000;
constexpr std::size_t shortest_secret_path = 16;  // such as that of a webhook

bool has_variable(const Section& section, const std::string& key) {
  return section.literal(key, "").find("${") != std::string::npos;
}

tm::EndpointSettings::Header read_header(const Section& headers, const std::string& name) {
  if (const std::string fault = tm::flex::find_fault_in_header(name); !fault.empty())
    headers.fail(name, fault, "remove it");
  tm::EndpointSettings::Header header{
      name, headers.secret(name, name + " = \"Bearer ${file:/run/secrets/token}\"")};
  if (!tm::flex::fits_header(header.value()))
    headers.fail(name, "the header " + name + " holds a line break or a control character", "remove that");
  constexpr std::array words{"auth",     "cookie", "credential", "key",
                             "password", "secret", "signature",  "token"};
  header.is_secret = has_variable(headers, name) ||
                     std::ranges::any_of(words, [&](const char* word) { return base::mentions(name, word); });
  return header;
}

tm::EndpointSettings read_endpoint(const Section& section, const std::string& name) {
  section.allow({"url", "headers", "ca", "timeout", "connections"});
  const HttpUrl url = read_http_url(section, name, "url = \"https://payments.internal\"");
  if (std::ranges::any_of(url.path,
                          [](unsigned char c) { return c <= ' ' || c > '~' || c == '#' || c == '?'; }))
    section.fail("url", name + ": its path has a character that a URL cannot have", "percent-encode it");
  tm::EndpointSettings endpoint{name, url.address, url.uses_tls, url.authority, url.path};
  endpoint.has_secret_path = has_variable(section, "url") && url.path.size() >= shortest_secret_path;
  if (section.has("headers")) {
    const Section headers = section.section("headers", "headers = { Authorization = \"Bearer ${TOKEN}\" }");
    for (const std::string& header : headers.keys()) endpoint.headers.push_back(read_header(headers, header));
  }
  if (section.has("timeout")) endpoint.timeout = section.duration("timeout");
  if (endpoint.timeout.count() == 0)
    section.fail("timeout", name + ": a request needs a time limit", "use \"30s\", for one");
  if (!section.has("connections")) return endpoint;
  const int connections = section.integer("connections");
  if (connections < 1 || connections > most_connections)
    section.fail("connections", "'connections' is out of range", "use 1 to 1,000");
  endpoint.connections = static_cast<std::size_t>(connections);
  return endpoint;
}

}  // namespace

std::vector<tm::EndpointSettings> read_endpoints(const Section& endpoints) {
  std::vector<tm::EndpointSettings> all;
  for (const std::string& name : endpoints.keys()) {
    endpoints.require_name(name, name);
    all.push_back(read_endpoint(endpoints.section(name, "[endpoints.NAME] with a url"), name));
  }
  return all;
}

}  // namespace flextx::api
