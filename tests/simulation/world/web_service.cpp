#include "tests/simulation/world/web_service.hpp"

#include "tm/flex/json.hpp"

namespace flextx::test {
namespace {

using tm::flex::Json;

constexpr Time timeout_of_a_request = 20ms;

Value member_of(const Json& body, std::string_view name) {
  const Json* const member = body.find(name);
  return member != nullptr ? member->to_value() : Value();
}

Deed deed_in(const HttpRequest& request, Time now) {
  const Json body = Json::parse(request.json);
  return {static_cast<std::size_t>(member_of(body, "plan").integer()),
          member_of(body, "step").text(),
          request.path == WebService::undo_path,
          now,
          member_of(body, "row"),
          Value(),
          member_of(body, "argument")};
}

std::string reply_to(const HttpRequest& request, const Deed& deed) {
  const auto row = [&](std::int64_t number) {
    return R"({"result":)" + std::to_string(deed.result.integer()) + R"(,"row":)" + std::to_string(number) +
           "}";
  };
  if (!deed.row.is_null()) return row(deed.row.integer());
  std::string rows = "[" + row(0);
  const std::int64_t count = member_of(Json::parse(request.json), "rows").integer();
  for (std::int64_t number = 1; number < count; ++number) rows.append(",").append(row(number));
  return rows + "]";
}

}  // namespace

// Once sent, a request may arrive whatever becomes of its sender.
tm::Endpoint::Reply WebService::send(const HttpRequest& request, const std::atomic<bool>& cancelled) {
  if (!env_.step() || cancelled || env_.strikes(Event::refused_connection))
    throw NotSent("the connection was refused");
  const std::string& key = request.headers.at("Idempotency-Key");
  env_.trace("sends", key, request.json);
  env_.on_plan_work(deed_in(request, env_.now()).plan);

  const auto received = std::make_shared<std::optional<Reply>>();
  const auto is_awaited = std::make_shared<bool>(true);
  if (!env_.strikes(Event::lost_http_request, key)) {
    const Time delay = env_.strikes(Event::late_http_request, key) ? env_.outage() : env_.latency();
    env_.at(env_.now() + delay, [this, request, received, is_awaited] {
      if (!*is_awaited) env_.count(Event::request_outlived_caller);
      const Answer answer = serve(request);
      env_.trace("answers", request.headers.at("Idempotency-Key"), "with", answer.reply.status);
      env_.at(answer.ready, [received, reply = answer.reply] { *received = reply; });
    });
  }
  const Process& caller = env_.process();
  env_.await([&] { return received->has_value() || cancelled || caller.dead; }, timeout_of_a_request);
  *is_awaited = false;
  const std::optional<Reply> reply = std::exchange(*received, std::nullopt);  // a later one is too late
  if (!env_.step() || !reply || env_.strikes(Event::lost_http_reply, key))
    throw std::runtime_error("no reply has come");
  return *reply;
}

WebService::Answer WebService::serve(const HttpRequest& request) {
  if (env_.strikes(Event::turned_away)) return {{401}};
  if (env_.strikes(Event::pause_asked)) return {{429, "", base::Duration(env_.below(20))}};
  if (env_.strikes(Event::error_before_work)) return {{503}};

  const std::string& key = request.headers.at("Idempotency-Key");
  if (const auto known = answers_.find(key); known != answers_.end()) {
    const bool is_under_way = known->second.ready > env_.now();
    env_.count(is_under_way ? Event::request_under_way : Event::request_repeated, key);
    return is_under_way ? Answer{{409}} : known->second;
  }
  // A compensation is tried until it succeeds, too.
  if (env_.strikes(Event::rejected_request, key))
    return request.path == work_path ? answers_[key] = {{422}} : Answer{{422}};

  Answer answer = request.path == undo_path ? undo(request, key) : work(request);
  if (env_.strikes(Event::slow_service, key)) answer.ready = env_.now() + env_.outage();
  answers_[key] = answer;
  return env_.strikes(Event::error_after_work, key) ? Answer{{500}} : answer;
}

WebService::Answer WebService::work(const HttpRequest& request) {
  Deed& deed = deeds_.emplace_back(deed_in(request, env_.now()));
  deed.result = deeds_.size();
  return {.reply = {200, reply_to(request, deed)}, .has_effect = true};
}

// One that names a result undoes that, whether or not there is any such thing. The others go by the key.
WebService::Answer WebService::undo(const HttpRequest& request, const std::string& key) {
  const Deed deed = deed_in(request, env_.now());
  const std::string key_of_work = key.substr(0, key.rfind(".undo"));
  if (deed.argument.is_null()) {
    const auto [work, is_new] = answers_.emplace(key_of_work, Answer{{422}});
    if (is_new) env_.count(Event::request_overtaken, key_of_work);
    if (!work->second.has_effect) return {{request.method == "DELETE" ? 404U : 204U}};
  }
  env_.count(Event::http_compensation, key);
  deeds_.push_back(deed);
  return {{204}};
}

}  // namespace flextx::test
