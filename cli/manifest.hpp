// A backup's manifest.json. It is written last, so a backup without it is incomplete.
#pragma once

#include "tm/engine/admin/backup.hpp"

namespace flextx::cli {

// Makes the backup's files private and durable, and then the manifest. Throws std::runtime_error.
void write_manifest(const base::Path& directory, const tm::admin::Backup& backup, base::Moment taken);
// Checks every file against it. Throws BadInput.
tm::admin::Backup read_manifest(const base::Path& directory);

}  // namespace flextx::cli
