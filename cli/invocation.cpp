#include <charconv>

#include "cli/commands.hpp"
#include "tm/engine/admin/admin.hpp"
#include "tm/engine/admin/subjects.hpp"
#include "tx_api/config/config.hpp"

namespace flextx::cli {
namespace {

// Only what would print the same again is a number, so 007 stays text and 12.50 stays exact.
Value integer_or_text(const std::string& text) {
  std::int64_t integer = 0;
  std::from_chars(text.data(), text.data() + text.size(), integer);
  return std::to_string(integer) == text ? Value(integer) : Value(text);
}

Value list_of(const std::string& text) {
  std::vector<Value> items;
  for (std::size_t start = 0, end = 0; !text.empty() && end < text.size(); start = end + 1) {
    end = std::min(text.find(',', start), text.size());
    const std::string item = text.substr(start, end - start);
    if (item.empty() || item.starts_with(' ') || item.ends_with(' ') || text.starts_with('['))
      throw UsageError("--list takes items with commas between them, and no brackets, spaces or empty items");
    items.push_back(integer_or_text(item));
  }
  return List(items);
}

}  // namespace

tm::Settings Invocation::full_settings() const {
  return api::load_config(has("config") ? base::Path(value("config")) : api::default_config_path());
}

tm::Settings Invocation::settings() const {
  tm::Settings settings = full_settings();
  settings.listener.reset();
  return settings;
}

tm::Settings Invocation::settings_with_log() const {
  tm::Settings found = settings();
  admin::require_log(found);
  return found;
}

tm::TransactionId Invocation::subject(tm::Coordinator& coordinator) const {
  const admin::Subject found = admin::find_unfinished(coordinator, arguments.front());
  output.set("id", tm::to_text(found.id));
  if (arguments.front() != tm::to_text(found.id))
    output.line("That is " + tm::with_caption(tm::to_short_text(found.id), found.caption) + ".");
  return found.id;
}

Parameters Invocation::parameters() const {
  Parameters parameters;
  for (const std::string option : {"set", "text", "list"}) {
    for (const std::string& pair : values(option)) {
      const std::size_t equals = pair.find('=');
      if (equals == 0 || equals == std::string::npos) throw UsageError("--" + option + " takes name=value");
      const std::string value = pair.substr(equals + 1);
      const Value read =
          option == "list" ? list_of(value) : (option == "set" ? integer_or_text(value) : value);
      if (!parameters.emplace(pair.substr(0, equals), read).second)
        throw UsageError("the parameter '" + pair.substr(0, equals) + "' is given twice");
    }
  }
  return parameters;
}

}  // namespace flextx::cli
