#include "tm/runtime/metrics.hpp"

#include <algorithm>
#include <charconv>

namespace flextx::tm {
namespace {

std::string to_digits(double value) {
  std::array<char, 64> digits{};
  return {digits.data(), std::to_chars(digits.begin(), digits.end(), value, std::chars_format::fixed).ptr};
}

double read(const Metrics::Counter& counter) { return static_cast<double>(counter.load()); }

}  // namespace

void Exposition::family(std::string_view name, std::string_view type, std::string_view help) {
  name_ = std::string("flextx_").append(name);
  text_.append("# HELP ").append(name_).append(" ").append(help).append("\n");
  text_.append("# TYPE ").append(name_).append(" ").append(type).append("\n");
}

void Exposition::sample(double value, std::string_view label, std::string_view label_value,
                        std::string_view suffix) {
  text_.append(name_).append(suffix).append("{").append(labels_);
  if (!label.empty()) text_.append(",").append(label).append("=\"").append(label_value).append("\"");
  text_.append("} ").append(to_digits(value)).append("\n");
}

void Metrics::Histogram::add(std::chrono::nanoseconds time) {
  const double seconds = std::chrono::duration<double>(time).count();
  ++counts_.at(static_cast<std::size_t>(std::ranges::lower_bound(bounds, seconds) - bounds.begin()));
  nanoseconds_ += static_cast<std::uint64_t>(time.count());
}

void Metrics::Histogram::expose(Exposition& out, std::string_view name, std::string_view help) const {
  out.family(name, "histogram", help);
  double total = 0;
  for (std::size_t i = 0; i < counts_.size(); ++i)
    out.sample(total += read(counts_.at(i)), "le", i < bounds.size() ? to_digits(bounds.at(i)) : "+Inf",
               "_bucket");
  out.sample(read(nanoseconds_) / 1e9, "", "", "_sum");
  out.sample(total, "", "", "_count");
}

void Metrics::expose(Exposition& out) const {
  const auto counter = [&](std::string_view name, std::string_view help, const Counter& value) {
    out.family(name, "counter", help);
    out.sample(read(value));
  };
  const auto by_decision = [&](std::string_view name, std::string_view help, const Counter& commits,
                               const Counter& rollbacks) {
    out.family(name, "counter", help);
    out.sample(read(commits), "outcome", "committed");
    out.sample(read(rollbacks), "outcome", "rolled_back");
  };
  by_decision("transactions_total", "Transactions that have ended.", transactions[0], transactions[1]);
  out.sample(read(transactions[2]), "outcome", "mixed");
  out.sample(read(transactions[3]), "outcome", "unknown");
  by_decision("plans_total", "Plans that have ended.", committed_plans, rolled_back_plans);
  by_decision("recovered_branches_total", "Branches that recovery has finished.", recovered_commits,
              recovered_rollbacks);
  counter("timeouts_total", "Transactions that have timed out.", timeouts);
  counter("deadlocks_total", "Transactions rolled back to end a deadlock between databases.", deadlocks);
  counter("heuristics_total", "Heuristic outcomes that have been recorded.", heuristics);
  counter("groups_total", "Transactions that have committed several batches.", groups);
  counter("combined_batches_total", "Batches that those have committed.", combined_batches);
  out.family("pending_batches", "gauge", "Batches that are in the queue, or that a worker runs.");
  out.sample(static_cast<double>(pending_batches));
  lifetime.expose(out, "transaction_seconds", "From the beginning of a transaction to its end.");
  commit_time.expose(out, "commit_seconds", "The length of a call to commit.");
  log_time.expose(out, "log_write_seconds", "The wait for a decision to be forced to the log.");
}

void expose_pools(Exposition& out, Resources& resources) {
  using Figures = ConnectionPool::Figures;
  std::vector<std::pair<std::string_view, Figures>> pools;
  for (Resource& resource : resources.all()) {
    if (resource.settings().driver.reserve)
      pools.emplace_back(resource.name(), resource.pool(Resource::Pool::application).figures());
  }
  const auto by_resource = [&](std::string_view name, std::string_view type, std::string_view help,
                               auto figure) {
    out.family(name, type, help);
    for (const auto& [resource, figures] : pools)
      out.sample(static_cast<double>(figures.*figure), "resource", resource);
  };
  by_resource("pool_idle_connections", "gauge", "Connections that wait in the pool.", &Figures::idle);
  by_resource("pool_used_connections", "gauge", "Connections that are lent out.", &Figures::in_use);
  by_resource("pool_waiting", "gauge", "Borrowers that wait for a connection.", &Figures::waiting);
  by_resource("pool_waits_total", "counter", "Borrowers that have had to wait.", &Figures::waits);
  by_resource("pool_timeouts_total", "counter", "Borrowers that have waited in vain.", &Figures::timeouts);
}

}  // namespace flextx::tm
