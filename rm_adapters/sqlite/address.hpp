#pragma once

#include <string>

#include "rm_adapters/sqlite/database.hpp"

namespace flextx::rm::sqlite {

// sqlite:path?journal_mode=wal&foreign_keys=on
struct Address {
  explicit Address(const std::string& url);

  void apply_options(const Database& database, base::Duration lock_wait) const;

  std::string path;
  std::string foreign_keys;
  std::string journal_mode;
};

}  // namespace flextx::rm::sqlite
