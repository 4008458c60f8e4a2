#pragma once

#include "rm_adapters/sqlite/database.hpp"
#include "rm_adapters/sqlite/redo.hpp"

namespace flextx::rm::sqlite {

// Applies a redo record and its marker within the caller's transaction, on a connection that has triggers and
// foreign keys off: their effects are in the record. Throws XA_HEURRB if another program has changed what the
// branch changed; the caller must roll back then.
void replay(const Database& database, const Redo& redo);

}  // namespace flextx::rm::sqlite
