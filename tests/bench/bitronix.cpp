#include <fcntl.h>
#include <unistd.h>

#include <fstream>
#include <iterator>
#include <sstream>

#include "rm_adapters/common/url.hpp"
#include "tests/bench/contenders.hpp"
#include "tests/support/process.hpp"

namespace flextx::bench {
namespace {

constexpr Seconds warm_up(20);

std::string jdbc_url(const char* scheme, const test::Database& database) {
  const rm::Url url = rm::Url::parse(database.url());
  return std::string("jdbc:") + scheme + "://" + url.host + ":" + std::to_string(url.port) + "/" +
         database.name() + "?user=" + url.user + "&password=" + url.password.value_or("");
}

std::string class_path() {
  std::string path;
  for (const char* jar :
       {"btm", "postgresql", "mariadb-java-client", "geronimo-jta-1.2-spec", "slf4j-api", "slf4j-nop"})
    path.append("/usr/share/java/").append(jar).append(".jar:");
  return path;
}

class Bitronix final : public Team {
 public:
  Bitronix(test::Bank& bank, int clients) {
    std::array<int, 2> orders{};
    std::array<int, 2> answers{};
    if (pipe2(orders.data(), O_CLOEXEC) != 0 || pipe2(answers.data(), O_CLOEXEC) != 0)
      throw std::system_error(errno, std::generic_category(), "pipe");
    const std::array<std::string, 5> words{class_path(), bank.scratch().path(), std::to_string(clients),
                                           jdbc_url("postgresql", bank[test::Engine::postgres]),
                                           jdbc_url("mariadb", bank[test::Engine::mysql])};
    java_.emplace([&] {
      dup2(orders[0], STDIN_FILENO);
      dup2(answers[1], STDOUT_FILENO);
      return execlp("java", "java", "-cp", words[0].c_str(), FLEXTX_SOURCE_DIR "/tests/bench/Bitronix.java",
                    words[1].c_str(), words[2].c_str(), words[3].c_str(), words[4].c_str(), nullptr);
    });
    orders_.open("/proc/self/fd/" + std::to_string(orders[1]));
    answers_.open("/proc/self/fd/" + std::to_string(answers[0]));
    for (const int end : {orders[0], orders[1], answers[0], answers[1]}) close(end);
  }

  Round play(int clients, Seconds length) override {
    orders_ << clients << ' ' << length.count() << '\n' << std::flush;
    std::string line;
    if (!std::getline(answers_, line))
      throw std::runtime_error("Bitronix has failed; ./dev bench --bitronix installs it");
    std::istringstream numbers(line);
    Round round;
    numbers >> round.rate;
    round.latencies.assign(std::istream_iterator<double>(numbers), {});
    return round;
  }

 private:
  std::optional<test::Process> java_;
  std::ofstream orders_;
  std::ifstream answers_;
};

}  // namespace

std::unique_ptr<Team> bitronix(test::Bank& bank, int clients, std::int64_t& transfers) {
  auto team = std::make_unique<Bitronix>(bank, clients);
  transfers += std::ssize(team->play(std::min(clients, 4), warm_up).latencies);
  return team;
}

}  // namespace flextx::bench
