#include "tm/flex/request.hpp"

#include <algorithm>
#include <array>
#include <boost/algorithm/hex.hpp>
#include <boost/algorithm/string/predicate.hpp>
#include <functional>

#include "base/text.hpp"
#include "tm/flex/json.hpp"

namespace flextx::tm::flex {
namespace {

using LookUp = std::function<Value(const std::string& name)>;

constexpr std::array<std::string_view, 5> methods{"GET", "POST", "PUT", "PATCH", "DELETE"};
constexpr std::array<std::string_view, 7> own_headers{
    "Connection", "Content-Length", "Expect", "Host", "Idempotency-Key", "Transfer-Encoding", "Upgrade"};

bool begins_word(char c) { return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || c == '_'; }
bool is_in_word(char c) { return begins_word(c) || (c >= '0' && c <= '9'); }
bool is_in_word_or(char c, std::string_view others) {
  return is_in_word(c) || others.find(c) != std::string_view::npos;
}

// The name at the start of the text: words with dots between them, as in SQL.
std::string_view name_at_start(std::string_view text) {
  if (text.empty() || !begins_word(text.front())) return {};
  std::size_t end = 0;
  const auto joins_words = [&] {
    return text[end] == '.' && end + 1 < text.size() && begins_word(text[end + 1]);
  };
  while (end < text.size() && (is_in_word(text[end]) || joins_words())) ++end;
  return text.substr(0, end);
}

// Of a text that is exactly ":name". Empty for any other.
std::string whole_name(std::string_view text) {
  const auto fits = [](char c) { return is_in_word_or(c, ".-"); };
  const bool is_one =
      text.size() > 1 && text[0] == ':' && begins_word(text[1]) && std::ranges::all_of(text.substr(1), fits);
  return is_one ? std::string(text.substr(1)) : "";
}

// "::name" stands for the text ":name".
std::string unescaped(const std::string& text) {
  return text.starts_with(':') && !whole_name(text.substr(1)).empty() ? text.substr(1) : text;
}

Json json_for(const std::string& name, const LookUp& look_up) {
  const Value value = look_up(name);
  try {
    return Json::from(value);
  } catch (const Error& error) {
    throw Error(":" + name + " cannot be sent: " + error.what());
  }
}

std::string text_for(const std::string& name, const LookUp& look_up, const std::string& place) {
  Json json = json_for(name, look_up);
  if (json.kind == Json::Kind::null) throw Error(":" + name + " is NULL, so it cannot be in " + place);
  if (json.kind == Json::Kind::array || json.kind == Json::Kind::object)
    throw Error(":" + name + " is not a single value, so it cannot be in " + place);
  return std::move(json.text);
}

std::string percent_encoded(std::string_view text) {
  std::string encoded;
  for (const char c : text)
    encoded += is_in_word_or(c, "-.~") ? std::string(1, c) : "%" + boost::algorithm::hex(std::string(1, c));
  return encoded;
}

// A colon after a letter or a digit is the path's own, as in "/jobs/7:cancel".
std::string fill_in_part(std::string_view part, const LookUp& look_up) {
  std::string filled;
  for (std::size_t at = 0; at < part.size(); ++at) {
    const bool may_begin_name =
        part[at] == ':' && (at == 0 || !is_in_word(part[at - 1]) || part[at - 1] == '_');
    const std::string name(may_begin_name ? name_at_start(part.substr(at + 1)) : "");
    filled += name.empty() ? std::string(1, part[at]) : percent_encoded(text_for(name, look_up, "a path"));
    at += name.size();
  }
  return filled;
}

std::string fill_in_path(std::string_view path, const LookUp& look_up) {
  const std::size_t query = std::min(path.find('?'), path.size());
  std::string filled;
  for (std::size_t start = 1, end = 0; start <= query; start = end + 1) {
    end = std::min(path.find('/', start), query);
    const std::string_view written = path.substr(start, end - start);
    const std::string segment = fill_in_part(written, look_up);
    // Servers resolve these even if they are percent-encoded.
    if (segment == "." || segment == ".." || (segment.empty() && !written.empty()))
      throw Error(
          std::string(written).append(" is '").append(segment).append("', which would lead to another path"));
    filled.append("/").append(segment);
  }
  return filled + fill_in_part(path.substr(query), look_up);
}

void fill_in_json(Json& json, const LookUp& look_up) {
  for (Json& item : json.items) fill_in_json(item, look_up);
  if (json.kind != Json::Kind::string) return;
  const std::string name = whole_name(json.text);
  if (name.empty()) {
    json.text = unescaped(json.text);
    return;
  }
  Json value = json_for(name, look_up);
  value.name = std::move(json.name);
  json = std::move(value);
}

HttpRequest fill_in_with(HttpRequest request, const LookUp& look_up) {
  request.path = fill_in_path(request.path, look_up);
  for (auto& [header, text] : request.headers) {
    const std::string name = whole_name(text);
    text = name.empty() ? unescaped(text) : text_for(name, look_up, "a header");
    if (!fits_header(text))
      throw Error("the header " + header + " would hold a line break or a control character");
  }
  if (request.json.empty()) return request;
  Json body = Json::parse(request.json);
  fill_in_json(body, look_up);
  request.json = body.to_text();
  return request;
}

void check_request(const HttpRequest& request) {
  if (!base::is_name(request.endpoint))
    throw Error(
        "'endpoint' takes the name of an [endpoints.NAME] in the configuration, and never an address");
  if (std::ranges::count(methods, request.method) == 0)
    throw Error("the method must be one of " + base::join(methods));
  if (!request.path.empty() && !request.path.starts_with('/') && !request.path.starts_with('?'))
    throw Error("the path must start with /");
  if (!std::ranges::all_of(request.path, [](char c) { return is_in_word_or(c, "-.~!$&'()*+,;=:@/?%[]"); }))
    throw Error("the path has a character that a URL cannot have; percent-encode it, or pass it as a :name");
  if (request.method == "GET" && !request.json.empty())
    throw Error("a GET has no body; put its values in the path");
  for (const auto& [name, text] : request.headers) {
    if (const std::string fault = find_fault_in_header(name); !fault.empty()) throw Error(fault);
  }
  try {
    if (!request.json.empty()) Json::parse(request.json);
  } catch (const Error& error) {
    throw Error(std::string("its body cannot be read: ") + error.what());
  }
}

}  // namespace

std::string find_fault_in_header(const std::string& name) {
  if (name.empty() || !std::ranges::all_of(name, [](char c) { return is_in_word_or(c, "!#$%&'*+-.^`|~"); }))
    return "'" + base::printable(name) + "' cannot be the name of a header";
  const bool is_own =
      std::ranges::any_of(own_headers, [&](std::string_view own) { return boost::iequals(own, name); });
  return is_own ? "flextx sees to the header " + name + " itself" : "";
}

bool fits_header(std::string_view text) {
  return std::ranges::none_of(text, [](unsigned char c) { return (c < ' ' && c != '\t') || c == '\x7F'; });
}

std::vector<std::string> names_in(const HttpRequest& request) {
  check_request(request);
  std::vector<std::string> names;
  fill_in_with(request, [&](const std::string& name) {
    names.push_back(name);
    return Value(0);
  });
  return names;
}

HttpRequest fill_in(const HttpRequest& request, const Parameters& values) {
  return fill_in_with(request, [&](const std::string& name) {
    const auto found = values.find(name);
    if (found == values.end()) throw Error("there is no parameter or result named '" + name + "'");
    return found->second;
  });
}

}  // namespace flextx::tm::flex
