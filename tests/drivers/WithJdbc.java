import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.util.ArrayList;
import java.util.List;
import java.util.Scanner;

/** JDBC: unnamed statements at first, and after five runs named ones with binary values. */
public class WithJdbc {
    static final String LOOKUP = "SELECT * FROM customer WHERE id = ?";
    static final String JOIN = "SELECT o.id, o.placed, l.quantity, p.price FROM orders o JOIN line l ON l.order_id = o.id"
        + " JOIN product p ON p.id = l.product_id WHERE o.customer_id = ? ORDER BY o.id, l.n";
    static final String PREFETCH = "SELECT * FROM orders WHERE customer_id = ANY(?) ORDER BY id";

    static Connection connection;

    static List<Object> run(String sql, Object value) throws SQLException {
        List<Object> values = new ArrayList<>();
        try (PreparedStatement statement = connection.prepareStatement(sql)) {
            statement.setObject(1, value);
            ResultSet rows = statement.execute() ? statement.getResultSet() : null;
            while (rows != null && rows.next()) {
                for (int column = 1; column <= rows.getMetaData().getColumnCount(); column++) {
                    values.add(rows.getObject(column));
                }
            }
        }
        return values;
    }

    static List<Object> runCase(String name, int number) throws SQLException {
        connection.setAutoCommit(!name.equals("transaction") && !name.equals("write"));
        if (name.equals("write")) {
            run("UPDATE customer SET credit = ? WHERE id = 2", number);
        }
        List<Object> values = switch (name) {
            case "lookup" -> run(LOOKUP, number);
            case "join", "transaction" -> run(JOIN, number);
            case "prefetch" -> run(PREFETCH, new int[] {number, number + 1});
            default -> run(LOOKUP, 2);
        };
        if (!connection.getAutoCommit()) {
            connection.commit();
        }
        return values;
    }

    public static void main(String[] arguments) throws SQLException {
        var environment = System.getenv();
        connection = DriverManager.getConnection("jdbc:postgresql://%s:%s/%s?user=%s".formatted(
            environment.get("PGHOST"), environment.get("PGPORT"), environment.get("PGDATABASE"), environment.get("PGUSER")));
        System.out.println("lookup join prefetch transaction write");
        for (Scanner input = new Scanner(System.in); input.hasNext(); ) {
            System.out.println(runCase(input.next(), input.nextInt()));
        }
    }
}
