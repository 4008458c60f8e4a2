#include "cli/output.hpp"

#include <boost/algorithm/hex.hpp>
#include <boost/json/object.hpp>
#include <boost/json/serialize.hpp>
#include <boost/json/value.hpp>
#include <cmath>
#include <iostream>

namespace flextx::cli {
namespace {

struct ToJson {
  boost::json::value operator()(std::nullptr_t) const { return nullptr; }
  boost::json::value operator()(std::int64_t integer) const { return integer; }
  boost::json::value operator()(double real) const {
    return std::isfinite(real) ? boost::json::value(real) : nullptr;
  }
  boost::json::value operator()(const std::string& text) const { return boost::json::string(text); }
  boost::json::value operator()(const Blob& blob) const {
    return (*this)(
        boost::algorithm::hex(std::string(reinterpret_cast<const char*>(blob.data()), blob.size())));
  }
};

boost::json::array to_json(const std::vector<std::string>& texts) {
  boost::json::array list;
  for (const std::string& text : texts) list.emplace_back(text);
  return list;
}

}  // namespace

struct Output::Json : boost::json::object {
  boost::json::object& last_of(std::string_view list) { return at(list).as_array().back().as_object(); }
};

Output::Output(bool json) : json_(json ? std::make_unique<Json>() : nullptr) {}
Output::~Output() = default;

void Output::line(const std::string& text) {
  if (!json_) std::cout << text << '\n' << std::flush;
}

void Output::error(const std::string& text) {
  if (json_) (*json_)["error"] = text;
  std::cerr << "flextx: " << text << '\n';
}

void Output::set(std::string_view key, const Value& value) {
  if (json_) (*json_)[key] = std::visit(ToJson(), value.variant());
}

void Output::set(std::string_view key, const std::vector<std::string>& texts) {
  if (json_) (*json_)[key] = to_json(texts);
}

void Output::set_flag(std::string_view key, bool flag) {
  if (json_) (*json_)[key] = flag;
}

void Output::start_list(std::string_view key) {
  if (json_) (*json_)[key].emplace_array();
}

void Output::append(std::string_view list, Fields fields) {
  if (!json_) return;
  boost::json::object item;
  for (const auto& [key, value] : fields) {
    if (!value.empty()) item[key] = value;
  }
  json_->at(list).as_array().emplace_back(std::move(item));
}

void Output::append_list(std::string_view list, const std::vector<std::string>& texts) {
  if (json_) json_->at(list).as_array().emplace_back(to_json(texts));
}

void Output::extend_last(std::string_view list, std::string_view key, int number) {
  if (json_) json_->last_of(list)[key] = number;
}

void Output::extend_last(std::string_view list, std::string_view key, const std::vector<std::string>& texts) {
  if (json_) json_->last_of(list)[key] = to_json(texts);
}

void Output::extend_last(std::string_view list, std::string_view key, const Parameters& values) {
  if (!json_) return;
  boost::json::object& object = json_->last_of(list)[key].emplace_object();
  for (const auto& [name, value] : values) object[name] = std::visit(ToJson(), value.variant());
}

void Output::finish(bool ok) {
  if (!json_) return;
  (*json_)["ok"] = ok;
  std::cout << boost::json::serialize(static_cast<const boost::json::object&>(*json_)) << '\n';
}

}  // namespace flextx::cli
