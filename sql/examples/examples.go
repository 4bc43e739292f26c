// Package examples holds SQL that shows how an application uses pgrealtime.
// It runs on a migrated database.
package examples

import "embed"

// Chat creates the schema chat, which `pgrealtime dev` opens on: rooms, their
// members and messages, a trigger that broadcasts, and policies.
//
//go:embed chat.sql
var Chat string

// Recipes holds recipes/*.sql, the triggers and policies of docs/recipes.md.
//
//go:embed recipes/*.sql
var Recipes embed.FS
