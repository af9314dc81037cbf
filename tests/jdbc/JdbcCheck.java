import java.sql.Connection;
import java.sql.DatabaseMetaData;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Statement;
import java.util.ArrayList;
import java.util.List;

/**
 * Uses a scheduler through the Flight SQL JDBC driver, as an analyst who may read TPC-H's nation
 * and orders. tests/python/test_drivers.py runs it when FLIGHT_SQL_JDBC_JAR names the driver's jar.
 *
 * <p>Arguments: a JDBC URL and a user. The password comes from PACFLIGHT_PASSWORD.
 */
public final class JdbcCheck {
    public static void main(String[] arguments) throws SQLException {
        String password = System.getenv("PACFLIGHT_PASSWORD");
        try (Connection connection =
                DriverManager.getConnection(arguments[0], arguments[1], password)) {
            browse(connection.getMetaData());
            bind(connection);
            try (Statement statement = connection.createStatement()) {
                queryPrivately(statement);
                beRefused(statement);
            }
        }
        System.out.println("ok");
    }

    private static void browse(DatabaseMetaData metadata) throws SQLException {
        expect("pacflight", metadata.getDatabaseProductName());
        expect("\"", metadata.getIdentifierQuoteString());
        expect(
                List.of("nation", "orders"),
                column(metadata.getTables(null, "public", "%", null), "TABLE_NAME"));
        expect(
                List.of("n_nationkey", "n_name", "n_regionkey", "n_comment"),
                column(metadata.getColumns(null, "public", "nation", "%"), "COLUMN_NAME"));
    }

    private static void bind(Connection connection) throws SQLException {
        try (PreparedStatement statement =
                connection.prepareStatement("SELECT n_name FROM nation WHERE n_nationkey = ?")) {
            statement.setLong(1, 7);
            expect(List.of("GERMANY"), column(statement.executeQuery(), "n_name"));
            statement.setLong(1, 6);
            expect(List.of("FRANCE"), column(statement.executeQuery(), "n_name"));
        }
    }

    private static void queryPrivately(Statement statement) throws SQLException {
        statement.execute("SET pac_stddev = true");
        try (ResultSet rows = statement.executeQuery("SELECT count(*) AS n FROM orders")) {
            expect(true, rows.next());
            expect(true, rows.getDouble("n_stddev") > 0);
            expect(false, rows.next());
        }
        expect(List.of("1"), column(statement.executeQuery("SHOW BUDGET"), "spent"));
    }

    private static void beRefused(Statement statement) {
        try {
            column(statement.executeQuery("SELECT o_comment FROM orders"), "o_comment");
        } catch (SQLException refusal) {
            for (Throwable cause = refusal; cause != null; cause = cause.getCause()) {
                if (String.valueOf(cause.getMessage()).contains("hint:")) {
                    return;
                }
            }
            throw new AssertionError("the refusal lost its hint", refusal);
        }
        throw new AssertionError("private rows were released");
    }

    private static List<String> column(ResultSet rows, String name) throws SQLException {
        try (rows) {
            List<String> values = new ArrayList<>();
            while (rows.next()) {
                values.add(rows.getString(name));
            }
            return values;
        }
    }

    private static void expect(Object expected, Object actual) {
        if (!expected.equals(actual)) {
            throw new AssertionError("expected " + expected + ", got " + actual);
        }
    }
}
