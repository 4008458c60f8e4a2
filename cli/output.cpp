#include "cli/output.hpp"

#include <boost/json/object.hpp>
#include <boost/json/serialize.hpp>
#include <boost/json/value.hpp>
#include <iostream>

namespace flextx::cli {

struct Output::Json : boost::json::object {};

Output::Output(bool json) : json_(json ? std::make_unique<Json>() : nullptr) {}
Output::~Output() = default;

void Output::line(const std::string& text) {
  if (!json_) std::cout << text << '\n' << std::flush;
}

void Output::error(const std::string& text) {
  if (json_) (*json_)["error"] = text;
  std::cerr << "flextx: " << text << '\n';
}

void Output::set(std::string_view key, std::uint64_t number) {
  if (json_) (*json_)[key] = number;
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

void Output::finish(bool ok) {
  if (!json_) return;
  (*json_)["ok"] = ok;
  std::cout << boost::json::serialize(static_cast<const boost::json::object&>(*json_)) << '\n';
}

}  // namespace flextx::cli
