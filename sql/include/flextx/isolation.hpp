#pragma once

namespace flextx {

enum class Isolation {
  // Each database keeps these by itself, and nothing holds between the databases.
  database_default,
  read_uncommitted,
  read_committed,
  repeatable_read,
  // These hold across the databases.
  serializable,
  snapshot,  // read-only
};

}  // namespace flextx
