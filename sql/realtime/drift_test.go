// Package realtime_test keeps this folder equal to what the migrations install.
// The files are for reading; nothing runs them. To write them anew:
//
//	go test ./sql/realtime -update
package realtime_test

import (
	"flag"
	"os"
	"path/filepath"
	"testing"

	"pgrealtime/sql/localdb/testdb"
)

const header = "-- Generated from migrations/ by `go test ./sql/realtime -update`. Do not edit.\n\n"

var update = flag.Bool("update", false, "write the files instead of comparing them")

// describe gives the text of each file, by name. It reads the catalog rather
// than pg_dump, whose output differs between versions of PostgreSQL.
const describe = `
WITH ours AS (
  SELECT oid, nspname FROM pg_namespace WHERE nspname IN ('realtime', 'auth')
), acls (object, kind, name, owner, acl) AS (
  SELECT oid, 'SCHEMA', nspname::text, nspowner, nspacl FROM pg_namespace
  UNION ALL
  SELECT oid, CASE relkind WHEN 'S' THEN 'SEQUENCE' ELSE 'TABLE' END, oid::regclass::text, relowner, relacl FROM pg_class
  UNION ALL
  SELECT oid, 'FUNCTION', oid::regprocedure::text, proowner, proacl FROM pg_proc
), grants AS (
  SELECT object, string_agg(format(E'GRANT %s ON %s %s TO %s;\n', privileges, kind, name, grantee), '' ORDER BY grantee COLLATE "C") AS text
  FROM (
    SELECT object, kind, name, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS grantee,
      string_agg(privilege_type, ', ' ORDER BY privilege_type) AS privileges
    FROM acls, aclexplode(acl) WHERE grantee <> owner GROUP BY 1, 2, 3, 4
  ) AS each_grantee GROUP BY object
), objects (oid, file, text) AS (
  SELECT oid, 'schemas/' || nspname, format(E'CREATE SCHEMA %I;\n', nspname) FROM ours

  UNION ALL
  SELECT p.oid, format('functions/%s.%s', nspname, proname), rtrim(pg_get_functiondef(p.oid), E'\n') || E';\n' ||
    CASE WHEN NOT has_function_privilege('public', p.oid, 'EXECUTE')
      THEN format(E'REVOKE ALL ON FUNCTION %s FROM PUBLIC;\n', p.oid::regprocedure) ELSE '' END
  FROM pg_proc p JOIN ours ON ours.oid = pronamespace

  UNION ALL
  SELECT c.oid, 'sequences/' || c.oid::regclass, format(E'CREATE SEQUENCE %s OWNED BY %s.%I;\n', c.oid::regclass, attrelid::regclass, attname)
  FROM pg_class c JOIN ours ON ours.oid = relnamespace
    JOIN pg_depend ON objid = c.oid AND deptype = 'a' JOIN pg_attribute ON (attrelid, attnum) = (refobjid, refobjsubid)
  WHERE relkind = 'S'

  UNION ALL
  SELECT c.oid, 'tables/' || c.oid::regclass, concat(
    'CREATE TABLE ', c.oid::regclass,
    CASE WHEN relispartition
      THEN (SELECT format(' PARTITION OF %s %s', inhparent::regclass, pg_get_expr(relpartbound, c.oid)) FROM pg_inherits WHERE inhrelid = c.oid)
      ELSE concat(E' (\n  ',
        (SELECT string_agg(concat_ws(' ', attname, format_type(atttypid, atttypmod), CASE WHEN attnotnull THEN 'NOT NULL' END,
            'DEFAULT ' || pg_get_expr(adbin, adrelid), CASE attidentity WHEN 'a' THEN 'GENERATED ALWAYS AS IDENTITY' END), E',\n  ' ORDER BY attnum)
          FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
          WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped),
        (SELECT string_agg(E',\n  ' || pg_get_constraintdef(oid), '' ORDER BY conname) FROM pg_constraint WHERE conrelid = c.oid AND contype <> 'n'),
        E'\n)', ' PARTITION BY ' || pg_get_partkeydef(c.oid))
    END, E';\n',
    (SELECT string_agg(pg_get_indexdef(indexrelid) || E';\n', '' ORDER BY indexrelid::regclass::text)
      FROM pg_index WHERE indrelid = c.oid AND NOT indisprimary AND NOT c.relispartition),
    CASE WHEN relrowsecurity THEN format(E'ALTER TABLE %s ENABLE ROW LEVEL SECURITY;\n', c.oid::regclass) END)
  FROM pg_class c JOIN ours ON ours.oid = relnamespace WHERE relkind IN ('r', 'p')

  UNION ALL
  SELECT p.oid, 'publications/' || pubname, format(E'CREATE PUBLICATION %I%s\n  WITH (publish = %L, publish_via_partition_root = %s);\n', pubname,
    (SELECT ' FOR TABLE ' || string_agg(prrelid::regclass::text, ', ' ORDER BY prrelid::regclass::text) FROM pg_publication_rel WHERE prpubid = p.oid),
    array_to_string(ARRAY[CASE WHEN pubinsert THEN 'insert' END, CASE WHEN pubupdate THEN 'update' END,
      CASE WHEN pubdelete THEN 'delete' END, CASE WHEN pubtruncate THEN 'truncate' END], ', '), pubviaroot::text)
  FROM pg_publication p
)
SELECT jsonb_object_agg(file || '.sql', concat(objects.text, grants.text)) FROM objects LEFT JOIN grants ON object = oid`

func TestMain(m *testing.M) { os.Exit(testdb.Main(m)) }

func TestFilesMatchTheMigrations(t *testing.T) {
	want := testdb.Value[map[string]string](t, testdb.New(t), describe)
	present, err := filepath.Glob("*/*.sql")
	if err != nil {
		t.Fatal(err)
	}
	for _, path := range present {
		if _, ok := want[path]; !ok && (!*update || os.Remove(path) != nil) {
			t.Errorf("%s describes nothing that the migrations install", path)
		}
	}
	for path, text := range want {
		if *update {
			write(t, path, header+text)
		}
		if got, err := os.ReadFile(filepath.Clean(path)); err != nil || string(got) != header+text {
			t.Errorf("%s is out of date: run `go test ./sql/realtime -update`. The migrations install:\n%s", path, text)
		}
	}
}

func write(t *testing.T, path, text string) {
	t.Helper()
	if err := os.MkdirAll(filepath.Dir(path), 0o750); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}
