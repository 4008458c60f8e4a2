// The benchmark's transfer through Bitronix, with its default, synced journal.
// Arguments: the journal's directory, the most clients, then a JDBC URL for PostgreSQL and one for MariaDB.
// For each input line "CLIENTS SECONDS" it plays a round, and prints the rate and each latency on one line.

import bitronix.tm.BitronixTransactionManager;
import bitronix.tm.TransactionManagerServices;
import bitronix.tm.resource.jdbc.PoolingDataSource;
import java.sql.Connection;
import java.sql.Statement;
import java.util.ArrayList;
import java.util.List;
import java.util.Locale;
import java.util.Scanner;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;

public class Bitronix {
  record Round(double rate, StringBuilder latencies) {}

  static BitronixTransactionManager manager;
  static PoolingDataSource postgres;
  static PoolingDataSource mysql;

  static PoolingDataSource pool(String name, String driver, String url, int size) {
    PoolingDataSource pool = new PoolingDataSource();
    pool.setUniqueName(name);
    pool.setClassName(driver);
    pool.setMinPoolSize(size);
    pool.setMaxPoolSize(size);
    pool.getDriverProperties().setProperty("url", url);
    pool.init();
    return pool;
  }

  static void deposit(PoolingDataSource pool, int amount, int account) throws Exception {
    try (Connection connection = pool.getConnection(); Statement statement = connection.createStatement()) {
      statement.executeUpdate("UPDATE accounts SET balance = balance + " + amount + " WHERE id = " + account);
    }
  }

  static Round play(int account, double seconds) throws Exception {
    StringBuilder latencies = new StringBuilder();
    long start = System.nanoTime();
    long now = start;
    int count = 0;
    for (; now - start < seconds * 1e9; ++count) {
      manager.begin();
      deposit(postgres, -1, account);
      deposit(mysql, 1, account);
      manager.commit();
      long before = now;
      now = System.nanoTime();
      latencies.append(' ').append((now - before) / 1e6);
    }
    return new Round(count * 1e9 / (now - start), latencies);
  }

  public static void main(String[] arguments) throws Exception {
    TransactionManagerServices.getConfiguration()
        .setServerId("bench")
        .setLogPart1Filename(arguments[0] + "/btm1.tlog")
        .setLogPart2Filename(arguments[0] + "/btm2.tlog");
    int most = Integer.parseInt(arguments[1]);
    postgres = pool("postgres", "org.postgresql.xa.PGXADataSource", arguments[2], most);
    mysql = pool("mysql", "org.mariadb.jdbc.MariaDbDataSource", arguments[3], most);
    manager = TransactionManagerServices.getTransactionManager();
    ExecutorService threads = Executors.newFixedThreadPool(most);

    for (Scanner orders = new Scanner(System.in).useLocale(Locale.ROOT); orders.hasNextInt(); ) {
      int clients = orders.nextInt();
      double seconds = orders.nextDouble();
      List<Future<Round>> rounds = new ArrayList<>();
      for (int account = 1; account <= clients; ++account) {
        int own = account;
        rounds.add(threads.submit(() -> play(own, seconds)));
      }
      double rate = 0;
      StringBuilder latencies = new StringBuilder();
      for (Future<Round> round : rounds) {
        rate += round.get().rate();
        latencies.append(round.get().latencies());
      }
      System.out.println(rate + latencies.toString());
    }
    manager.shutdown();
    System.exit(0);
  }
}
