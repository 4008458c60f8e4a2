#include <boost/program_options.hpp>
#include <iostream>
#include <map>

#include "base/descriptor_limit.hpp"
#include "tests/bench/growth.hpp"
#include "tests/bench/operations.hpp"
#include "tests/bench/plans.hpp"
#include "tests/bench/throughput.hpp"
#include "tests/support/bank.hpp"

namespace {

namespace bench = flextx::bench;

std::map<std::string, std::function<bool()>> measures_for(const bench::Effort& effort,
                                                          const bench::Field& field,
                                                          const bench::WaitingPlans& waiting,
                                                          std::int64_t commits) {
  return {{"all",
           [=] {
             const std::array results{bench::measure_throughput(effort, field),
                                      bench::measure_batches(effort), bench::measure_new_order(effort),
                                      bench::measure_saga(effort), bench::measure_isolation(effort)};
             return std::ranges::count(results, false) == 0;
           }},
          {"batches", [=] { return bench::measure_batches(effort); }},
          {"orders", [=] { return bench::measure_new_order(effort); }},
          {"throughput", [=] { return bench::measure_throughput(effort, field); }},
          {"isolation", [=] { return bench::measure_isolation(effort); }},
          {"release", [=] { return bench::measure_against_release(effort, field); }},
          {"lone", [=] { return bench::measure_lone_writer(effort); }},
          {"pooler", [=] { return bench::measure_pooler(effort); }},
          {"coordinator", bench::measure_coordinator},
          {"latency", bench::measure_latency},
          {"saga", [=] { return bench::measure_saga(effort); }},
          {"services", [=] { return bench::measure_services(effort); }},
          {"operations", bench::measure_operations},
          {"deadlocks", bench::measure_deadlocks},
          {"plans", bench::measure_plans},
          {"outbox", [=] { return bench::measure_outbox(effort, field); }},
          {"signals", [=] { return bench::measure_signals(waiting, field); }},
          {"growth", [=] { return bench::measure_growth(field.only); }},
          {"memory", bench::measure_memory},
          {"recovery", bench::measure_recovery},
          {"endurance", [=] { return bench::measure_endurance(commits); }}};
}

}  // namespace

int main(int argc, char** argv) try {
  namespace options = boost::program_options;
  std::string what;
  int rounds = 0;
  double seconds = 0;
  std::int64_t commits = 0;
  bench::Field field{};
  bench::WaitingPlans waiting{};
  options::options_description known(
      "./dev bench [all | throughput | batches | orders | saga | isolation | release | lone | pooler | "
      "coordinator | latency | services | operations | deadlocks | plans | outbox | signals | growth | "
      "recovery | endurance | memory]\n"
      "'all' is the five that follow it. Exits with 1 if a target is missed");
  auto add = known.add_options();
  add("help", "show this");
  add("measure", options::value(&what)->default_value("all"), "the same as the first argument");
  add("rounds", options::value(&rounds)->default_value(15), "the rounds for each row of a race");
  add("seconds", options::value(&seconds)->default_value(0.25), "the length of a round");
  add("clients", options::value(&field.clients)->multitoken()->default_value({1, 4, 16, 64}, "1 4 16 64"),
      "throughput, release: how many run at once, up to 64");
  add("bitronix", options::bool_switch(&field.has_bitronix), "throughput: with Bitronix, which takes Java");
  add("only", options::value(&field.only)->multitoken(),
      "throughput, release, growth, outbox, signals: the rows with one of these in their names");
  add("chart", options::value(&field.chart), "throughput: draw the rates in this SVG file");
  add("commits", options::value(&commits)->default_value(500'000), "endurance: how many to make");
  add("plans", options::value(&waiting.count)->default_value(100'000), "signals: how many wait");
  add("detach", options::bool_switch(&waiting.are_detached), "signals: submit each by flextx run --detach");
  options::positional_options_description positional;
  positional.add("measure", 1);
  options::variables_map values;
  options::store(options::command_line_parser(argc, argv).options(known).positional(positional).run(),
                 values);
  options::notify(values);

  flextx::base::raise_descriptor_limit();  // each client of each contender has connections of its own
  const bench::Effort effort{rounds, bench::Seconds(seconds)};
  const auto measures = measures_for(effort, field, waiting, commits);
  const auto [fewest, most] = std::ranges::minmax(field.clients);
  const bool is_sound =
      rounds > 0 && seconds > 0 && commits > 0 && fewest > 0 && most <= flextx::test::Bank::accounts;
  const bool help = values.count("help") > 0;
  if (!help && is_sound && measures.contains(what)) return measures.at(what)() ? 0 : 1;
  std::cout << known;
  return help ? 0 : 2;
} catch (const std::exception& error) {
  std::cerr << "bench: " << error.what() << '\n';
  return 2;
}
