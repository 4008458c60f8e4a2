#pragma once

#include <functional>

#include "tests/simulation/world/server.hpp"

namespace flextx::test {

// What a connection offers to the parts of its client.
class Line {
 public:
  virtual Session* connection() const = 0;
  virtual ServerBranch& branch() const = 0;
  // A round trip, repeated for as long as the query has to wait for a lock. Throws xa::Failure.
  virtual void insist(const std::function<bool()>& query) = 0;

 protected:
  ~Line() = default;
};

// The log's tables as the adapters use them. On PostgreSQL an addition checks the run's lock, and may go with
// the commit; on MariaDB it checks the run's row.
class TableClient final : public xa::LogTables {
 public:
  TableClient(Environment& env, Server& server, Line& line)
      : env_(env), server_(server), tables_(server.tables()), line_(line) {}

  std::vector<std::string> schema() const override { return {}; }
  bool holds_incarnation() override;
  std::vector<Record> list(const std::string& prefix, std::size_t limit) override;
  bool exist() override { return true; }
  void require() override {}
  std::vector<Incarnation> incarnations(const std::string& prefix) override;
  bool is_held(const std::string& incarnation) override;

  std::optional<std::string> lock(const std::string& key) override;
  void add(const Record& record) override;
  void add_as(const std::string& incarnation, std::span<const Record> records) override;
  void add_at_commit(const std::string& incarnation, std::span<const Record> records) override;
  void update(const Record& record) override;
  bool erase(std::span<const std::string> keys) override;
  void erase_all(const std::string& prefix) override;

  void enrol(const std::string& incarnation) override { add({incarnation, Tables::alive}); }
  bool hold(const std::string& incarnation) override;
  bool fence(const std::string& incarnation) override;
  void retire(const std::string& incarnation) override { erase({&incarnation, 1}); }

 private:
  void pass_barrier();

  Environment& env_;
  Server& server_;
  Tables& tables_;
  Line& line_;
  const Session* held_on_ = nullptr;
};

}  // namespace flextx::test
