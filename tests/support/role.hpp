#pragma once

#include <functional>
#include <map>
#include <string>
#include <vector>

namespace flextx::test {

using Words = std::vector<std::string>;

// What a copy of a test program does instead of testing, when it is started with command().
class Role {
 public:
  using Play = std::function<void(const Words& arguments)>;

  Role(const std::string& name, Play play) : flag_("--role=" + name) { all()[flag_] = std::move(play); }

  Words command(Words arguments) const {
    arguments.insert(arguments.begin(), flag_);
    return arguments;
  }

  // By their flags.
  static std::map<std::string, Play>& all() {
    static std::map<std::string, Play> roles;
    return roles;
  }

 private:
  std::string flag_;
};

}  // namespace flextx::test
