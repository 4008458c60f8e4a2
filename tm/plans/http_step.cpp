#include "tm/plans/http_step.hpp"

#include <algorithm>
#include <boost/algorithm/string/erase.hpp>
#include <boost/algorithm/string/replace.hpp>
#include <boost/algorithm/string/trim.hpp>

#include "base/text.hpp"
#include "tm/flex/json.hpp"
#include "tm/flex/request.hpp"

namespace flextx::tm {
namespace {

using flex::Json;
using Failed = RequestFailed::Kind;

constexpr std::size_t longest_excerpt = 200;
constexpr std::size_t shortest_secret = 6;  // anything shorter would be found in innocent text

bool is_success(const Endpoint::Reply& reply) { return reply.status >= 200 && reply.status < 300; }

// A 409 is also how a service says that it is still at work on a request with the same key.
Failed meaning_of(unsigned status, bool may_be_under_way) {
  switch (status) {
    case 401:
    case 403:
    case 407:
    case 301:
    case 307:
    case 308: return Failed::turned_away;
    case 408:
    case 425:
    case 429: return Failed::put_off;
    case 409: return may_be_under_way ? Failed::unknown : Failed::rejected;
    default: return status >= 400 && status < 500 ? Failed::rejected : Failed::unknown;
  }
}

std::string subject_of(const HttpRequest& request) {
  return request.endpoint + ": " + request.method + (request.path.empty() ? "" : " ") + request.path;
}

// Errors and results are logged, and a service may repeat what it was sent.
std::string without_secrets(std::string text, const Endpoint::Reply& reply) {
  for (const std::string& secret : reply.secrets) {
    if (secret.size() >= shortest_secret) boost::replace_all(text, secret, "***");
  }
  return text;
}

// Null if the body is not JSON, and then `fault` says why.
Json json_in(const Endpoint::Reply& reply, std::string& fault) try {
  constexpr std::string_view byte_order_mark = "\xEF\xBB\xBF";
  const std::string_view body = reply.body;
  return Json::parse(body.substr(body.starts_with(byte_order_mark) ? byte_order_mark.size() : 0));
} catch (const Error& error) {
  fault = error.what();
  return {};
}

// JSON is written anew, because an escape such as \u002B would hide a secret from the search.
std::string excerpt_of(const Endpoint::Reply& reply) {
  std::string fault;
  const Json json = json_in(reply, fault);
  const std::string body = without_secrets(fault.empty() ? json.to_text() : reply.body, reply);
  const std::string unescaped = without_secrets(boost::erase_all_copy(body, "\\"), reply);
  return boost::trim_copy(base::printable(base::shorten(unescaped, longest_excerpt)));
}

[[noreturn]] void fail_for(const HttpCall& call, const Endpoint::Reply& reply) {
  const Failed kind = meaning_of(reply.status, call.scope.may_have_happened);
  const std::string excerpt = excerpt_of(reply);
  const bool is_redirect = reply.status >= 300 && reply.status < 400;
  throw RequestFailed(
      subject_of(call.request) + " was answered with " + std::to_string(reply.status) +
          (is_redirect ? ", a redirect that flextx does not follow; correct the endpoint's url"
                       : (excerpt.empty() ? "" : ": " + excerpt)),
      kind, reply.retry_after);
}

Endpoint::Reply send(const HttpCall& call) {
  const auto failure = [&](const char* what, const std::exception& error, Failed kind) {
    return RequestFailed(subject_of(call.request) + what + error.what(), kind);
  };
  HttpRequest request;
  try {
    request = flex::fill_in(call.request, call.scope.values);
  } catch (const Error& error) {
    throw failure(" was not sent: ", error, Failed::rejected);
  }
  request.headers["Idempotency-Key"] = call.key;
  try {
    return call.endpoint.send(request, call.cancelled);
  } catch (const Endpoint::NotSent& error) {
    throw failure(" was not sent: ", error, Failed::put_off);
  } catch (const std::runtime_error& error) {
    throw failure(" may or may not have been carried out: ", error, Failed::unknown);
  }
}

// A result such as "card.brand" is a member of a member.
const Json* find_nested(const Json& object, std::string_view path) {
  const std::size_t dot = path.find('.');
  const Json* const member = object.find(path.substr(0, dot));
  return member == nullptr || dot == std::string_view::npos ? member
                                                            : find_nested(*member, path.substr(dot + 1));
}

bool repeats_secret(const Json& field, const Endpoint::Reply& reply) {
  if (reply.secrets.empty()) return false;
  const std::string text = field.name + " " + field.text + field.to_text();
  return without_secrets(text, reply) != text;
}

// A field that repeats a secret is left out, so a plan that uses it fails rather than get another value.
Parameters fields_of(const Json& object, const HttpCall& call, const Endpoint::Reply& reply) {
  Parameters fields;
  const auto add = [&](const std::string& name, const Json& json) {
    repeats_secret(json, reply) ? void(fields.erase(name)) : void(fields[name] = json.to_value());
  };
  if (object.kind != Json::Kind::object) return fields;
  for (const Json& member : object.items) add(member.name, member);
  for (const std::string& wanted : call.scope.columns) {
    if (const Json* const nested = find_nested(object, wanted)) add(wanted, *nested);
  }
  return fields;
}

[[noreturn]] void refuse_reply(const HttpCall& call, const std::string& fault) {
  throw RequestFailed(
      subject_of(call.request) + " has succeeded, but the plan cannot use its reply: " + fault,
      Failed::unknown);
}

// `subject` names the object in a message.
Parameters required_fields_of(const Json& object, const std::string& subject, const HttpCall& call,
                              const Endpoint::Reply& reply) {
  Parameters fields = fields_of(object, call, reply);
  const auto missing = std::ranges::find_if(call.scope.columns, [&](const std::string& wanted) {
    return wanted != flex::rows_result && !fields.contains(wanted);
  });
  if (missing == call.scope.columns.end()) return fields;
  refuse_reply(call,
               find_nested(object, *missing) != nullptr
                   ? "its field '" + *missing + "' repeats a secret of the endpoint, which must not be logged"
                   : subject + " has no field '" + *missing + "'");
}

Endpoint::Reply require_success(const HttpCall& call) {
  Endpoint::Reply reply = send(call);
  if (!is_success(reply)) fail_for(call, reply);
  return reply;
}

}  // namespace

Yield send_step(const HttpCall& call) {
  const Endpoint::Reply reply = require_success(call);
  std::string fault;
  const Json body = json_in(reply, fault);
  if (!fault.empty() && !call.scope.columns.empty()) refuse_reply(call, fault);
  const bool needs_rows = call.scope.columns.contains(flex::rows_result);
  if (body.kind != Json::Kind::array) {
    if (needs_rows) refuse_reply(call, "for_each needs an array");
    return {required_fields_of(body, "it", call, reply)};
  }
  flex::Rows rows;
  for (const Json& item : body.items) {
    const std::string subject = "item " + std::to_string(rows.size() + 1);
    rows.push_back(needs_rows || rows.empty() ? required_fields_of(item, subject, call, reply)
                                              : Parameters());
  }
  return Yield::of(std::move(rows), call.scope.columns);
}

Parameters send_step_again(const HttpCall& call) {
  const Endpoint::Reply reply = require_success(call);
  std::string fault;
  const Json body = json_in(reply, fault);
  const bool has_rows = body.kind == Json::Kind::array && !body.items.empty();
  return fields_of(has_rows ? body.items.front() : body, call, reply);
}

bool send_compensation(const HttpCall& call) {
  const Endpoint::Reply reply = send(call);
  if (call.request.method == "DELETE" && (reply.status == 404 || reply.status == 410)) return false;
  if (!is_success(reply)) fail_for(call, reply);
  return true;
}

}  // namespace flextx::tm
