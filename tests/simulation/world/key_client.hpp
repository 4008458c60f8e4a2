#pragma once

#include "tests/simulation/world/table_client.hpp"

namespace flextx::test {

// The table of idempotency keys. A row is what the last committed branch has written to it, and is locked
// while another that has written to it is not over. So crashes and failovers need nothing further.
class KeyClient final : public xa::KeyTable {
 public:
  KeyClient(Environment& env, Server& server, Line& line) : env_(env), server_(server), line_(line) {}

  std::string definition() const override { return {}; }
  void require_table() override {}
  // No run lasts as long as a key.
  bool has_unexpired(const std::string& /*id_prefix*/, std::int64_t /*now*/) override {
    return !server_.key_writes.empty();
  }

  bool erase_expired(std::int64_t /*now*/) override { return false; }

  std::optional<Row> find(const std::string& id) override {
    std::optional<Row> row;
    line_.insist([&] {
      row = committed_row(id);
      return true;
    });
    return row;
  }

  bool replace(const std::string& id, const std::string& last_writer, const Row& row) override {
    return write(id, [&](const std::optional<Row>& old) {
      return (old ? old->writer : "") == last_writer ? std::optional(row) : std::nullopt;
    });
  }

  bool confirm(const std::string& id) override {
    return write(id,
                 [](const std::optional<Row>& old) { return old && old->is_committed ? old : std::nullopt; });
  }

 private:
  std::optional<Row> committed_row(const std::string& id) const {
    std::optional<Row> row;
    for (const Server::KeyWrite& one : server_.key_writes) {
      if (one.id == id && one.branch->state == ServerBranch::State::committed) row = one.row;
    }
    return row;
  }

  bool write(const std::string& id, const std::function<std::optional<Row>(std::optional<Row>)>& change) {
    std::optional<Row> row;
    line_.insist([&] {
      const auto locks = [&](const Server::KeyWrite& one) { return one.id == id && !one.branch->is_over(); };
      if (std::ranges::any_of(server_.key_writes, locks)) {
        env_.count(Event::key_awaited);
        return false;
      }
      row = change(committed_row(id));
      if (row) server_.key_writes.push_back({id, *row, &line_.branch()});
      line_.branch().has_touched_row |= row.has_value();
      return true;
    });
    return row.has_value();
  }

  Environment& env_;
  Server& server_;
  Line& line_;
};

}  // namespace flextx::test
