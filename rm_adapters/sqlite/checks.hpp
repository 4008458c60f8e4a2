#pragma once

#include "rm_adapters/common/findings.hpp"
#include "rm_adapters/sqlite/database.hpp"

namespace flextx::rm::sqlite {

// Whether the library and the file can keep flextx's promises.
Findings inspect(const Database& database);
// For a file that does not exist. It is not created.
Findings inspect_missing(const std::string& path);

}  // namespace flextx::rm::sqlite
