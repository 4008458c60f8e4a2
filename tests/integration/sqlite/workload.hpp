// Awkward schemas, and random statements for them.
#pragma once

#include <rapidcheck.h>

#include <ostream>
#include <string>
#include <vector>

#include "tests/support/client.hpp"

namespace flextx::test {

using Script = std::vector<std::string>;

// Each has a table with the columns a, b and c, which statements call @. Their other holes are $ for any
// value, # for a small integer and ~ for a conflict clause.
struct Schema {
  std::string name;
  std::string definition;
  Script statements = {};       // besides those that suit every schema
  std::string alteration = {};  // made when the tables have rows
  std::string table = "t";
};

inline std::ostream& operator<<(std::ostream& out, const Schema& schema) { return out << schema.name; }

const std::vector<Schema>& schemas();

// Each statement may fail, but none ends the transaction.
rc::Gen<Script> scripts(const Schema& schema);

// Makes the tables and gives them a history.
void populate(const Client& client, const Schema& schema, const Script& history);
// Gives a letter for each statement's success or failure.
std::string play(const Client& client, const Schema& schema, const Script& script);

// A line for each row of each table but flextx's own, with its rowid and the type and bytes of each value.
std::vector<std::string> dump(const Client& client);

}  // namespace flextx::test
