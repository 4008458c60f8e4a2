#pragma once

#include <cstdint>
#include <initializer_list>
#include <memory>
#include <string>
#include <string_view>
#include <utility>

namespace flextx::cli {

// What a command has to say: lines for a person, or with --json one object, printed at the end.
class Output {
 public:
  using Fields = std::initializer_list<std::pair<std::string_view, std::string_view>>;

  explicit Output(bool json);
  ~Output();

  void line(const std::string& text);
  void error(const std::string& text);

  void set(std::string_view key, std::uint64_t number);
  void start_list(std::string_view key);
  // Empty fields are left out.
  void append(std::string_view list, Fields fields);

  void finish(bool ok);

 private:
  struct Json;

  std::unique_ptr<Json> json_;
};

}  // namespace flextx::cli
