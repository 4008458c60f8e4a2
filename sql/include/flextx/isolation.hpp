#pragma once

namespace flextx {

// A transaction's isolation level in one database.
enum class Isolation { database_default, read_uncommitted, read_committed, repeatable_read, serializable };

}  // namespace flextx
