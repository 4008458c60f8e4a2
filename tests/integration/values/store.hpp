#pragma once

#include <flextx/flextx.hpp>
#include <sstream>

#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"

namespace flextx::test {

// Shows the alternative too, and a double with all its digits.
inline std::string show(const Value& value) {
  struct Printer {
    std::ostream& out;
    void operator()(std::nullptr_t) const { out << "NULL"; }
    void operator()(std::int64_t integer) const { out << integer; }
    void operator()(double real) const { out << "double " << real; }
    void operator()(const std::string& text) const { out << "'" << text << "'"; }
    void operator()(const Blob& blob) const {
      out << "blob";
      for (const std::byte byte : blob) out << ' ' << std::to_integer<int>(byte);
    }
  };
  std::ostringstream out;
  out.precision(17);
  std::visit(Printer{out}, value.variant());
  return out.str();
}

// One database and a manager. Transactions that follow one another get the same pooled connection.
struct Store {
  explicit Store(Engine one) : engine(one), bank({one}) {}

  // Each commits.
  Result run(const std::string& sql, const Parameters& parameters = {}) {
    Transaction transaction = manager.begin();
    Result result = transaction.execute(resource, sql, parameters);
    transaction.commit();
    return result;
  }
  Value value(const std::string& sql, const Parameters& parameters = {}) {
    return run(sql, parameters).rows.at(0).at(0);
  }
  std::string shown(const std::string& sql, const Parameters& parameters = {}) {
    return show(value(sql, parameters));
  }

  Engine engine;
  std::string resource = to_string(engine);
  Bank bank;
  Client other = bank[engine].connect();
  Manager manager;
};

// What a statement leaves in pay.v before it is rolled back, or why it is refused.
inline std::string stored_by(Store& store, const std::string& sql, const Parameters& parameters = {}) try {
  Transaction transaction = store.manager.begin();
  transaction.execute(store.resource, sql, parameters);
  return show(transaction.execute(store.resource, "SELECT v FROM pay").rows.at(0).at(0));
} catch (const StatementError& error) {
  return std::string("refused: ") + error.what();
}

}  // namespace flextx::test
