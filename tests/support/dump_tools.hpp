#pragma once

#include <cstdlib>
#include <optional>

#include "tests/support/database.hpp"

namespace flextx::test {

// While this lives, PATH leads to the dump tools of the test servers' own versions. Where the servers are in
// containers, so are the tools.
class DumpTools {
 public:
  DumpTools() {
    const char* const project = std::getenv("FLEXTX_TEST_NETWORK");
    if (project == nullptr) return;
    for (const char* const tool : {"pg_dump", "pg_restore"}) lead(tool, project + std::string("-postgres"));
    lead(is_mariadb() ? "mariadb-dump" : "mysqldump", project + std::string("-mysql"));
    lead(is_mariadb() ? "mariadb" : "mysql", project + std::string("-mysql"));
    path_.emplace("PATH", scratch_.path().string() + ":" + required_variable("PATH"));
  }

 private:
  // In there, the server has its usual port.
  void lead(const std::string& tool, const std::string& container) const {
    const std::string script =
        "#!/bin/bash\nexec docker exec -i -e PGHOST=127.0.0.1 -e PGUSER -e PGPASSWORD -e MYSQL_PWD " +
        container + " " + tool + R"( "${@/#--port=*/--port=3306}")" + "\n";
    std::filesystem::permissions(scratch_.write(tool, script), std::filesystem::perms::owner_all);
  }

  Scratch scratch_;
  std::optional<Variable> path_;
};

}  // namespace flextx::test
