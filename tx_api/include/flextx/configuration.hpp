#pragma once

#include <chrono>
#include <filesystem>
#include <flextx/value.hpp>
#include <memory>
#include <string>
#include <string_view>

namespace flextx {

// The keys of a configuration file, from a file, from text or from code. Nothing is read or checked until a
// Manager is given it, which throws ConfigError.
class FLEXTX_API Configuration {
 public:
  // Without any key. Relative paths start at the working directory.
  Configuration();
  static Configuration from_file(const std::filesystem::path& file);
  // Relative paths start at `directory`.
  static Configuration from_text(std::string toml, const std::filesystem::path& directory = {});

  // Adds or replaces a key, such as "resources.orders.url". The value is text, an integer, a bool or a List
  // of texts. Text is taken as it is, so ${NAME} means nothing in it.
  Configuration& set(std::string_view key, Value value);
  template <class Rep, class Period>
  Configuration& set(std::string_view key, std::chrono::duration<Rep, Period> duration) {
    return set(key, std::to_string(std::chrono::ceil<std::chrono::milliseconds>(duration).count()) + "ms");
  }

 private:
  friend class Manager;
  struct State;

  std::shared_ptr<const State> state_;
};

}  // namespace flextx
